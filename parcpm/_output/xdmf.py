"""result.xdmf: for each experiment, a time series of grids that points into result.h5."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from parcpm._output.result import Result
from parcpm._output.store import RESULT

FIELDS = [f"{k}{part}" for part in ("", "_std", "_support", "_truth") for k in ("k11", "k22")]


def write_xdmf(result: Result, path: Path) -> None:
    root = Element("Xdmf", Version="2.0")
    domain = SubElement(root, "Domain")
    rows, columns = result.k11.shape
    plate = f"1 {rows} {columns}"  # readers turn a two-dimensional grid into the y-z plane
    for name, experiment in result.experiments.items():
        series = SubElement(
            domain, "Grid", Name=name, GridType="Collection", CollectionType="Temporal"
        )
        for step, t in enumerate(experiment.t):
            grid = _grid(series, result, name, plate)
            SubElement(grid, "Time", Value=repr(float(t)))
            slab = SubElement(
                _attribute(grid, "u"), "DataItem", ItemType="HyperSlab", Dimensions=plate
            )
            start_stride_count = SubElement(slab, "DataItem", Dimensions="3 3", Format="XML")
            start_stride_count.text = f"{step} 0 0 1 1 1 {plate}"
            _dataset(slab, f"experiments/{name}/u", f"{len(experiment.t)} {rows} {columns}")
    ElementTree.indent(root, " ")
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _grid(series: Element, result: Result, name: str, plate: str) -> Element:
    """The nodes, with the fields that don't change in time."""
    grid = SubElement(series, "Grid", Name=name, GridType="Uniform")
    SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=plate)
    geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
    _dataset(geometry, "x", str(result.x.size))
    _dataset(geometry, "y", str(result.y.size))
    SubElement(geometry, "DataItem", Dimensions="1", Precision="8", Format="XML").text = "0"
    for field in FIELDS:
        if getattr(result, field) is not None:
            _dataset(_attribute(grid, field), field, plate)
    return grid


def _attribute(grid: Element, name: str) -> Element:
    return SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")


def _dataset(parent: Element, name: str, shape: str) -> None:
    item = SubElement(
        parent, "DataItem", Dimensions=shape, NumberType="Float", Precision="8", Format="HDF"
    )
    item.text = f"{RESULT}:/{name}"
