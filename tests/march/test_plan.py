"""The rules by which the ranks divide."""

import pytest
from support.plates import self_comm, turning_plate

import parcpm


@pytest.mark.parametrize(
    ("n", "experiments", "ranks", "columns", "expected"),
    [
        (20, 1, 8, 1, (1, 1)),  # too small to share
        (20, 3, 8, 1, (4, 1)),
        (512, 1, 8, 1, (1, 8)),
        (512, 1, 256, 1, (1, 32)),  # 16 rows each
        (512, 2, 8, 1, (2, 4)),
        (512, 1, 8, 200, (1, 1)),  # columns come before rows
        (512, 1, 8, 2, (1, 4)),
        (20, 4, 8, 2000, (1, 1)),  # one JᵀJ for all
    ],
)
def test_teams_and_ranks_per_solve(n, experiments, ranks, columns, expected):
    self_comm()
    from parcpm._heat.mesh.first import first_discretisation
    from parcpm._march.plan import divide

    tables = turning_plate(n)
    listed = [tables["experiment"] | {"name": f"run{i}"} for i in range(experiments)]
    setup = parcpm.Case(**tables | {"experiment": listed})._setup
    assert divide(setup, first_discretisation(setup, {}), ranks, columns=columns) == expected
