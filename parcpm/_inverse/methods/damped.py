"""The damped normal equations (JᵀJ + mu LᵀL + diag(extra)) d = -JᵀF, formed or from products.

Both work in scaled unknowns, d = scale z, where a scale of 0 holds an unknown fixed. When SLEPc
finds them near singular, a multiple of the identity is added.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from parcpm._errors import SolverError
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.methods.cholesky import Cholesky
from parcpm._inverse.methods.scaling import Scaling
from parcpm._inverse.methods.spectrum import NEAR_SINGULAR, Extremes, Map, extremes, largest
from parcpm._inverse.plan import KRYLOV_VECTORS
from parcpm._parallel.job import Job
from parcpm._parallel.options import apply_options
from parcpm._parallel.petsc import Owner, check_converged
from parcpm._types import Array

STEP_TOLERANCE = 1e-4
"""The error of a step from products, in the energy norm, relative to |F|."""
_RIDGE = 10 / NEAR_SINGULAR


@dataclass(frozen=True, eq=False)
class Damping:
    scaling: Scaling
    mu: float
    scale: Array
    extra: Array
    """On the diagonal, in the scaled unknowns."""


@dataclass(frozen=True, eq=False)
class Solution:
    step: Array
    extremes: Extremes
    inverse: Map
    """Of the damped matrix, in the unscaled unknowns."""
    known: Array | None = None
    """From products: rows whose outer products add up to what they have shown of JᵀJ."""


def solve_formed(normal: Normal, damping: Damping, job: Job) -> Solution:
    assert normal.matrix is not None
    scale, comm = damping.scale, job.comm
    matrix = normal.matrix * scale
    matrix *= scale[:, None]
    damping.scaling.add_to(matrix, damping.mu)
    diagonal = np.einsum("ii->i", matrix)
    diagonal += damping.extra
    ridge = 0.0
    for _ in range(4):
        try:
            factor = Cholesky(matrix, comm)
            found = extremes(matrix.dot, factor.solve, len(matrix), comm)
            if found.condition < NEAR_SINGULAR:
                break
        except np.linalg.LinAlgError:
            pass
        more = max(100 * ridge, _RIDGE * comm.bcast(largest(matrix.dot, len(matrix))))
        diagonal += more
        ridge += more
        job.chose("near-singular normal equations", "a multiple of the identity is added")
    else:
        raise SolverError(
            "the normal equations cannot be factored: the sensitivities are not finite"
        )

    def inverse(v: Array) -> Array:
        return scale * factor.solve(scale * v)

    return Solution(comm.bcast(inverse(-normal.gradient)), found, inverse)


def _diagonal(damping: Damping) -> tuple[Array, Array]:
    """The damping in the scaling matrix's eigenvectors, and a positive root of it."""
    values = damping.mu * damping.scaling.values + damping.extra
    return values, np.sqrt(np.maximum(values, values[values > 0].min(initial=damping.mu)))


def step_by_products(
    normal: Normal, damping: Damping, size: float, job: Job
) -> tuple[Array, list[Array], list[Array]]:
    """GMRES, in the unknowns that turn the damping into the identity; `size` is |F|. Gives the
    step, and the vectors that JᵀJ has multiplied with their images.

    That is the scaling matrix as a split preconditioner. The matrix is symmetric, so this is
    MINRES with full orthogonalisation, whose iterations do not depend on rounding.
    """
    scaling, scale, product = damping.scaling, damping.scale, normal.product
    values, root = _diagonal(damping)
    count, probes, images = len(root), [], []

    def apply(w: Array, out: Array) -> None:
        probes.append(w / root)
        image = product((scale * scaling.rotate(probes[-1], back=True))[None])[0]
        images.append(scaling.rotate(scale * image))
        out[:] = (images[-1] + values * probes[-1]) / root
        del probes[KRYLOV_VECTORS:], images[KRYLOV_VECTORS:]

    with Owner() as owner:
        matrix = owner.shell(apply, (count, count), PETSc.COMM_SELF)
        ksp = owner.own(PETSc.KSP().create(PETSc.COMM_SELF))
        ksp.setOptionsPrefix("lm_")
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(KRYLOV_VECTORS)
        ksp.setTolerances(rtol=1e-12, atol=STEP_TOLERANCE * size, max_it=5 * KRYLOV_VECTORS)
        apply_options(ksp)
        w, rhs = map(owner.own, matrix.createVecs())
        rhs.array[:] = -scaling.rotate(scale * normal.gradient) / root
        ksp.setTolerances(atol=min(ksp.atol, 1e-2 * rhs.norm()))
        ksp.solve(rhs, w)
        if ksp.getConvergedReason() != ksp.ConvergedReason.DIVERGED_MAX_IT:  # still a descent
            check_converged(ksp, "the solve of the normal equations")
        step = scale * scaling.rotate(w.array_r / root, back=True)
    return job.comm.bcast(step), probes, images


def solve_by_products(normal: Normal, damping: Damping, size: float, job: Job) -> Solution:
    step, probes, images = step_by_products(normal, damping, size, job)
    scaling, scale, (values, root) = damping.scaling, damping.scale, _diagonal(damping)
    low = _nystrom(*(np.reshape(block, (-1, len(step))) for block in (probes, images)))
    times, solve = _surrogate(low, values + 1e-9 * root**2)
    units = np.divide(1, scale, out=0 * scale, where=scale > 0)
    known = np.reshape([units * scaling.rotate(row, back=True) for row in low], low.shape)

    def inverse(v: Array) -> Array:
        return scale * scaling.rotate(solve(scaling.rotate(scale * v)), back=True)

    return Solution(step, extremes(times, solve, len(step), job.comm), inverse, known)


def _nystrom(probes: Array, images: Array) -> Array:
    """A root of JᵀJ as it is known on the Krylov space. That costs no further sweep, and bounds
    every eigenvalue from below."""
    inner = probes @ images.T
    values, vectors = np.linalg.eigh((inner + inner.T) / 2)
    kept = values > 1e-7 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ images


def _surrogate(low: Array, diagonal: Array) -> tuple[Map, Map]:
    """Product and solve of diagonal + lowᵀ low."""
    core = cho_factor(np.eye(len(low) + 1) + np.pad((low / diagonal) @ low.T, (0, 1)))

    def solve(v: Array) -> Array:
        return (v - cho_solve(core, np.r_[low @ (v / diagonal), 0])[:-1] @ low) / diagonal

    return (lambda v: diagonal * v + (low @ v) @ low), solve
