"""Type names shared by the whole package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Scalars: TypeAlias = Array | float
"""A number, or an array that broadcasts against the nodes it was evaluated on."""

Comm: TypeAlias = Any
"""An mpi4py communicator. The real class cannot be imported without starting MPI."""
