"""`forward_map`: predictions and their exact derivatives, for other optimisers and samplers."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parcpm._api.running import checked, running
from parcpm._case.case import Case
from parcpm._errors import InputError
from parcpm._heat.checks import Inadmissible, StepFailed
from parcpm._parallel.faults import together
from parcpm._parallel.threads import one_blas_thread
from parcpm._types import Array, Comm

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from parcpm._inverse.problem import Fit
    from parcpm._inverse.vector_map import VectorMap


class ForwardMap:
    """The map from a case's unknowns to its readings. `forward_map` makes one.

    Call it with a vector of parameters to get the predicted readings. They are infinite where the
    parameters have no meaning, as outside their `bounds`, so that an optimiser steps back. All
    ranks must make the same calls with the same arguments, and each gets the whole answer.

    Attributes
    ----------
    start : ndarray
        The parameters of the first guesses. A change of 1 is a large one: a factor of e for a
        quantity that must keep its sign, a radian for an angle, and otherwise the first guess; or
        for one of ``[functions]``, what matters about as much as the first guesses' residual.
    bounds : tuple of ndarray
        The least and the greatest value of each parameter.
    slices : dict
        By name, each unknown's part of the parameters.
    readings, noise : ndarray
        The measured temperatures and their standard deviations: experiment by experiment, time by
        time, and then by sensor or pixel. Gaps are left out.
    x, y, z, t : ndarray
        The nodes and the steps at the first guesses, on which `unknowns` gives functions. Only a
        block has a `z`.
    T : dict
        By name, the temperatures on which it gives a function of T.
    """

    def __init__(self, opened: "VectorMap") -> None:
        from parcpm._run.record import coordinates

        self._opened, self._closed = opened, False
        unknowns, equation = opened.unknowns, opened.problem.plate.given[0]
        self.start, self.slices = unknowns.start, dict(unknowns.slices)
        self.bounds = unknowns.bounds[0].copy(), unknowns.bounds[1].copy()
        self.readings, self.noise = opened.readings.copy(), opened.noise.copy()
        nodes = coordinates(equation.grid)
        self.x, self.y, self.z = nodes["x"], nodes["y"], nodes.get("z")
        self.t = equation.schedule.step_times()
        self.T = {each.name: each.temperatures for each in unknowns.functions if each.span}

    @contextmanager
    def _using(self) -> Iterator["VectorMap"]:
        if self._closed:
            raise InputError("this forward map is closed. Use it inside its with block")
        with one_blas_thread(), together(self._opened.problem.job.comm):
            yield self._opened

    def __call__(self, parameters: ArrayLike) -> Array:
        with self._using() as opened:
            point = _point(opened, parameters)
            try:
                return opened.predicted(_fit(opened, point))
            except (Inadmissible, StepFailed):
                return np.full(len(opened.readings), np.inf)

    def jacobian(self, parameters: ArrayLike) -> "LinearOperator":
        """Linearise the map at a point.

        Parameters
        ----------
        parameters : array_like
            The point.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            J, the exact derivative of the predictions. ``J @ v`` takes one sweep through time, and
            ``J.T @ w`` one adjoint sweep. The columns of a matrix share a sweep, so with few
            parameters ``J @ numpy.eye(J.shape[1])`` gives all of J quickly.

        Raises
        ------
        InputError
            If the parameters have no meaning.
        """
        from scipy.sparse.linalg import LinearOperator

        from parcpm._inverse.jacobian.linearisation import Linearisation

        with self._using() as opened:
            linear = Linearisation(opened.problem, _fit(opened, _point(opened, parameters)))

        def applied(product: Callable[[Any, Array], Array], columns: Array) -> Array:
            with self._using():
                vectors = _same(opened, np.reshape(columns, (len(columns), -1)).T, "the vector")
                return product(linear, vectors).T

        times, back = (partial(applied, each) for each in (opened.times, opened.transposed_times))
        shape = len(opened.readings), opened.unknowns.count
        return LinearOperator(
            shape, matvec=times, rmatvec=back, matmat=times, rmatmat=back, dtype=float
        )

    def unknowns(self, parameters: ArrayLike) -> dict[str, Any]:
        """Give the unknowns that some parameters stand for. This takes no simulation, and still
        works after the ``with`` block.

        Parameters
        ----------
        parameters : array_like
            The parameters.

        Returns
        -------
        dict
            By name and in the case's units: a constant as a number, a field as ``[y, x]``, theta
            as ``[t]``, and one of ``[functions]`` on those of `t`, `T`, `z`, `y` and `x` it has.
        """
        unknowns, plate = self._opened.unknowns, self._opened.problem.plate
        point = _vector(parameters, unknowns.count)
        values = unknowns.values(point, plate.given[0])
        return values | {
            each.name: np.atleast_2d(values[each.name]) for each in unknowns.conductivities
        }


def _vector(parameters: ArrayLike, count: int) -> Array:
    try:
        point = np.asarray(parameters).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        point = np.zeros(0)
    if point.shape != (count,) or not np.isfinite(point).all():
        raise InputError(f"parameters: give a vector of {count:,} finite numbers, like start")
    return point


def _same(opened: "VectorMap", values: Array, what: str) -> Array:
    """Rank 0's values, if the other ranks have the same up to rounding. Collective."""
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{what} must have real, finite entries")
    common = opened.problem.job.comm.bcast(values.astype(float))
    near = 1e-9 * np.abs(common).max(initial=0)
    same = common.shape == values.shape and np.abs(common - values).max(initial=0) <= near
    if not all(opened.problem.job.comm.allgather(same)):
        raise InputError(
            f"{what} must be the same on all ranks. For ranks that work alone, as on the walkers "
            "of a sampler, give forward_map comm=MPI.COMM_SELF"
        )
    return common


def _point(opened: "VectorMap", parameters: ArrayLike) -> Array:
    return _same(opened, _vector(parameters, opened.unknowns.count), "the parameters")


def _fit(opened: "VectorMap", point: Array) -> "Fit":
    lower, upper = opened.unknowns.bounds
    outside = (point < lower) | (point > upper)
    for name, own in opened.unknowns.slices.items():
        if outside[own].any():
            raise Inadmissible(f"parameters: {name} is outside its bounds")
    with np.errstate(over="ignore"):
        return opened.fit(point)


@contextmanager
def forward_map(case: Case, comm: Comm | None = None) -> Iterator[ForwardMap]:
    """Open a case's forward map, in a ``with`` block.

    A mesh and steps that the case leaves open are chosen once, for the first guesses, so that
    their errors are far below the noise. They then stay, and the map is smooth. The errors that
    the case states under ``uncertain`` are no part of it.

    Parameters
    ----------
    case : Case
        A case with readings and an ``[inverse]`` table.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work, by default all. Each of them must make the call.

    Returns
    -------
    ForwardMap
        The map, which works until the block ends.

    Raises
    ------
    InputError
        If the case cannot be inverted.
    SolverError
        If a solver or the system fails.

    Warns
    -----
    UserWarning
        If a chosen mesh or chosen steps cannot be made that fine.
    """
    with ExitStack() as stack:
        with running(comm) as (comm, watch):
            from parcpm._parallel.job import Job
            from parcpm._run.mapping import open_map

            setup = checked(case)._with_readings()
            opened, warning = stack.enter_context(open_map(setup, Job(comm, watch)))
        if warning:
            warnings.warn(warning, stacklevel=3)
        model = ForwardMap(opened)
        try:
            yield model
        finally:
            model._closed = True
            opened.forget()
