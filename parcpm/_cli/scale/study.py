"""The plan of a scaling study: which runs, in which folders, with which command lines."""

import dataclasses
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from parcpm._errors import InputError

PLAN = "study.json"
EXPONENTS = {"invert": 6.0, "forward": 3.0}
"""The work of forming JᵀJ, and of a matrix-free step, grows as these powers of n + 1."""
OF_A_BLOCK = 4.0
"""That of a block's step, whether of its temperatures or of a few sensitivities."""


@dataclass(frozen=True)
class Point:
    ranks: int
    nx: int
    ny: int
    nz: int | None = None

    @property
    def degrees(self) -> list[int]:
        return [self.nx, self.ny, *filter(None, [self.nz])]

    @property
    def side(self) -> float:
        """Nodes along the side of a square, or a cube, with as many nodes."""
        return math.prod(n + 1 for n in self.degrees) ** (1 / len(self.degrees))


@dataclass(frozen=True, kw_only=True)
class Study:
    kind: str
    command: str
    case: str
    options: tuple[str, ...]
    exponent: float
    points: tuple[Point, ...]
    repeats: int
    batch: str
    """The folder of the runs. Each study has its own, so that none reads an older one's runs."""

    def folders(self, point: Point) -> list[Path]:
        """The folder of each repeat of a run, relative to the study's folder."""
        name = f"ranks-{point.ranks}-n-{point.nx}"
        return [Path(self.batch, f"{name}-run-{run + 1}") for run in range(self.repeats)]

    def arguments(self, point: Point, folder: Path) -> list[str]:
        """The arguments of the `parcpm` command for one run. Both paths are absolute."""
        mesh = f"mesh.n=[{','.join(map(str, point.degrees))}]"
        output = ["-o", str(folder.absolute()), "--no-plot"]
        return [self.command, self.case, *output, *self.options, "--set", mesh]

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), indent=2) + "\n"


def read_study(folder: Path) -> Study:
    try:
        fields = json.loads((folder / PLAN).read_bytes())
        points = tuple(Point(**point) for point in fields["points"])
        return Study(**fields | {"points": points, "options": tuple(fields["options"])})
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder / PLAN}: is missing or damaged. Give -o the folder of a study"
        ) from None


def plan_points(
    kind: str, mesh: tuple[int, ...], ranks: Sequence[int], sizes: Sequence[int], exponent: float
) -> tuple[Point, ...]:
    """The ranks and mesh of each run. `sizes` are degrees along x; the others keep the
    proportion of the case's `mesh`."""
    if kind == "size":
        pairs = [(ranks[0], size) for size in sizes]
    elif kind == "weak":
        growth = [(count / ranks[0]) ** (1 / exponent) for count in ranks]
        pairs = [(p, round((sizes[0] + 1) * g) - 1) for p, g in zip(ranks, growth, strict=True)]
    else:
        pairs = [(count, sizes[0]) for count in ranks]
    others = mesh[1:] or mesh
    return tuple(
        Point(p, nx, *(max(2, round(nx * n / mesh[0])) for n in others)) for p, nx in pairs
    )
