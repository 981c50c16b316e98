import pytest
from support.commands import PLATE

from parcpm._case.load import read_case


@pytest.mark.parametrize(("n", "side"), [(20, 12), (32, 12), (128, 24)])
def test_the_jobs_case_takes_each_grid_and_layout(n, side):
    overrides = {
        "mesh": f"../meshes/square-{n}.toml",
        "experiment.sensors": f"../meshes/sensors-{side}x{side}.csv",
    }
    setup = read_case(PLATE, overrides, readings="unread")
    assert setup.mesh.n == (n, n)
    assert len(setup.experiments[0].layout.names) == side**2
