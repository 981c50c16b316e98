"""result.xdmf: for each experiment, a time series of grids that points into result.h5."""

from html import escape
from pathlib import Path

from parcpm._output.result import Result
from parcpm._output.store import RESULT

FIELDS = [f"{k}{part}" for part in ("", "_std", "_support", "_truth") for k in ("k11", "k22")]

_GRID = """\
<Grid Name="{name}" GridType="Uniform">
 <Time Value="{t!r}"/>
 <Topology TopologyType="3DRectMesh" Dimensions="{plate}"/>
 <Geometry GeometryType="VXVYVZ">
  {x}
  {y}
  <DataItem Dimensions="1" NumberType="Float" Precision="8" Format="XML">0</DataItem>
 </Geometry>
 <Attribute Name="u" AttributeType="Scalar" Center="Node">
  <DataItem ItemType="HyperSlab" Dimensions="{plate}" NumberType="Float" Precision="8">
   <DataItem Dimensions="3 3" NumberType="Int" Format="XML">{step} 0 0 1 1 1 {plate}</DataItem>
   {u}
  </DataItem>
 </Attribute>
{fields}</Grid>
"""


def write_xdmf(result: Result, path: Path) -> None:
    rows, columns = result.k11.shape
    plate = f"1 {rows} {columns}"  # readers turn a two-dimensional grid into the y-z plane
    fields = "".join(
        f' <Attribute Name="{field}" AttributeType="Scalar" Center="Node">\n'
        f"  {_dataset(field, plate)}\n </Attribute>\n"
        for field in FIELDS
        if getattr(result, field) is not None
    )
    x, y = _dataset("x", str(columns)), _dataset("y", str(rows))
    with path.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0">\n<Domain>\n')
        for key, experiment in result.experiments.items():
            name = escape(key)
            u = _dataset(f"experiments/{key}/u", f"{experiment.t.size} {rows} {columns}")
            parts = {"name": name, "plate": plate, "x": x, "y": y, "u": u, "fields": fields}
            file.write(f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">\n')
            for step, t in enumerate(experiment.t.tolist()):
                file.write(_GRID.format(step=step, t=t, **parts))
            file.write("</Grid>\n")
        file.write("</Domain>\n</Xdmf>\n")


def _dataset(name: str, shape: str) -> str:
    return (
        f'<DataItem Dimensions="{shape}" NumberType="Float" Precision="8" Format="HDF">'
        f"{RESULT}:/{escape(name)}</DataItem>"
    )
