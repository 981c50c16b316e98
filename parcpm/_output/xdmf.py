"""result.xdmf: for each experiment, a time series of grids that points into result.h5."""

from html import escape
from pathlib import Path

from parcpm._output.contents import FIELDS, Contents, nodes_of
from parcpm._output.store import RESULT, VIEWS

_FLAT = '<DataItem Dimensions="1" NumberType="Float" Precision="8" Format="XML">0</DataItem>'

_GRID = """\
<Grid Name="{name}" GridType="Uniform">
 <Time Value="{t!r}"/>
 <Topology TopologyType="3DRectMesh" Dimensions="{plate}"/>
 <Geometry GeometryType="VXVYVZ">
  {x}
  {y}
  {z}
 </Geometry>
{attributes}</Grid>
"""


def write_xdmf(result: Contents, path: Path) -> None:
    # Readers would turn a two-dimensional grid into the y-z plane.
    plate = " ".join(map(str, (1, *result.k11.shape)[-3:]))
    present = (field for field in FIELDS if getattr(result, field) is not None)
    fields = "".join(_attribute(field, field, plate) for field in present)
    nodes = {"plate": plate, "z": _FLAT}
    nodes |= {name: _dataset(name, str(each.size)) for name, each in nodes_of(result).items()}
    with path.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0">\n<Domain>\n')
        for key, experiment in result.experiments.items():
            name = escape(key)
            file.write(f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">\n')
            for step, t in enumerate(experiment.t.tolist()):
                u = _attribute("u", f"{VIEWS}/{key}/{step}", plate)
                file.write(_GRID.format(name=name, t=t, attributes=u + fields, **nodes))
            file.write("</Grid>\n")
        file.write("</Domain>\n</Xdmf>\n")


def _attribute(name: str, dataset: str, shape: str) -> str:
    return (
        f' <Attribute Name="{name}" AttributeType="Scalar" Center="Node">\n'
        f"  {_dataset(dataset, shape)}\n </Attribute>\n"
    )


def _dataset(name: str, shape: str) -> str:
    return (
        f'<DataItem Dimensions="{shape}" NumberType="Float" Precision="8" Format="HDF">'
        f"{RESULT}:/{escape(name)}</DataItem>"
    )
