"""Type names shared by the whole package."""

from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Scalars: TypeAlias = Array | float
"""A number, or an array that broadcasts against the nodes it was evaluated on."""

Comm: TypeAlias = Any
"""An mpi4py communicator. The real class cannot be imported without starting MPI."""


class Stages(Protocol):
    """Temperatures u[stage]: an array, or something that computes the stages that are asked for."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, stages: Any, /) -> Array: ...
