"""The damped normal equations (JᵀJ + mu LᵀL + diag(extra)) d = -JᵀF, formed or from products.

Both work in scaled unknowns, d = scale z, where a scale of 0 holds an unknown fixed. When SLEPc
finds them near singular, a multiple of the identity is added.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from parcpm._errors import SolverError
from parcpm._inverse.algebra.factors import cholesky_of
from parcpm._inverse.algebra.spectrum import (
    NEAR_SINGULAR,
    Extremes,
    extremes,
    extremes_of,
    largest,
    on_parts,
)
from parcpm._inverse.algebra.symmetric import Map, held
from parcpm._inverse.jacobian.normal import Normal
from parcpm._inverse.plan import KRYLOV_VECTORS
from parcpm._inverse.priors.roughness import Roughness
from parcpm._parallel.collectives import inner, joined
from parcpm._parallel.job import Job
from parcpm._parallel.options import apply_options
from parcpm._parallel.petsc import Owner, check_converged
from parcpm._types import Array, Comm

PREFIX = "lm_"
STEP_TOLERANCE = 1e-4
"""The error of a step from products, in the energy norm, relative to |F|."""
_RIDGE = 10 / NEAR_SINGULAR


@dataclass(frozen=True, eq=False)
class Damping:
    roughness: Roughness
    mu: float
    scale: Array
    extra: Array
    """A further damping on the diagonal, in the scaled unknowns."""


@dataclass(frozen=True, eq=False)
class Solution:
    step: Array
    extremes: Extremes
    inverse: Map
    """Applies the inverse of the damped matrix, in the unscaled unknowns."""
    known: Map | None = None
    """After a solve from products: JᵀJ as known on the Krylov space, as `Quadratic.product`."""


def solve_formed(normal: Normal, damping: Damping, job: Job) -> Solution:
    assert normal.matrix is not None
    scale, comm, size = damping.scale, job.comm, len(damping.scale)
    matrix = normal.matrix.scaled(scale)
    damping.roughness.add_to(matrix, damping.mu)
    matrix.add_diagonal(damping.extra)
    ridge = 0.0
    for _ in range(4):
        try:
            factor = cholesky_of(matrix)
            if (found := extremes_of(factor)).condition < NEAR_SINGULAR:
                break
        except np.linalg.LinAlgError:
            pass
        more = max(100 * ridge, _RIDGE * largest(on_parts(matrix.times, size, comm), size, comm))
        matrix.add_diagonal(more)
        ridge += more
        job.chose("near-singular normal equations", "a multiple of the identity is added")
    else:
        raise SolverError(
            "the normal equations cannot be factored: the sensitivities are not finite"
        )

    def inverse(v: Array) -> Array:
        return scale * factor.solve(scale * v)

    return Solution(scale * factor.solve(-scale * normal.gradient, PREFIX), found, inverse)


def _diagonal(damping: Damping) -> tuple[Array, Array]:
    """The damping's diagonal in the eigenvectors of LᵀL, and its root with zeros raised."""
    values = damping.mu * damping.roughness.values + damping.extra
    return values, np.sqrt(np.maximum(values, values[values > 0].min(initial=damping.mu)))


def step_by_products(
    normal: Normal, damping: Damping, size: float, job: Job
) -> tuple[Array, list[Array], list[Array]]:
    """Solve by GMRES in unknowns that make the damping the identity; `size` is |F|. Gives the step,
    and this rank's entries of the vectors that JᵀJ has multiplied and of their images.

    That is the scaling matrix as a split preconditioner. The matrix is symmetric, so this is
    MINRES with full orthogonalisation, whose iterations do not depend on rounding.
    """
    roughness, scale, product, comm = damping.roughness, damping.scale, normal.product, job.comm
    mine = held(len(scale), comm)
    values, root = (each[mine] for each in _diagonal(damping))
    probes, images = [], []

    def unrotated(part: Array) -> Array:
        return scale * roughness.rotate(joined(comm, part), comm, back=True)

    def apply(w: Array, out: Array) -> None:
        probes.append(w / root)
        image = product(unrotated(probes[-1])[None])[0]
        images.append(roughness.rotate(scale * image, comm)[mine].copy())
        out[:] = (images[-1] + values * probes[-1]) / root
        del probes[KRYLOV_VECTORS:], images[KRYLOV_VECTORS:]

    with Owner() as owner:
        matrix = owner.shell(apply, (len(root), len(scale)), comm)
        ksp = owner.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.getPC().setType("none")
        ksp.setGMRESRestart(KRYLOV_VECTORS)
        ksp.setTolerances(rtol=1e-12, atol=STEP_TOLERANCE * size, max_it=5 * KRYLOV_VECTORS)
        apply_options(ksp)
        w, rhs = map(owner.own, matrix.createVecs())
        rhs.array[:] = -roughness.rotate(scale * normal.gradient, comm)[mine] / root
        ksp.setTolerances(atol=min(ksp.atol, 1e-2 * rhs.norm()))
        ksp.solve(rhs, w)
        if ksp.getConvergedReason() != ksp.ConvergedReason.DIVERGED_MAX_IT:  # still a descent
            check_converged(ksp, "the solve of the normal equations")
        return unrotated(w.array_r / root), probes, images


def solve_by_products(normal: Normal, damping: Damping, size: float, job: Job) -> Solution:
    step, probes, images = step_by_products(normal, damping, size, job)
    roughness, scale, comm = damping.roughness, damping.scale, job.comm
    mine = held(len(scale), comm)
    values, root = (each[mine] for each in _diagonal(damping))
    shape = len(probes), len(root)
    low = _nystrom(np.reshape(probes, shape), np.reshape(images, shape), comm)
    del probes, images
    times, solve = _surrogate(low, values + 1e-9 * root**2, comm)

    def inverse(v: Array) -> Array:
        solved = solve(roughness.rotate(scale * v, comm)[mine])
        return scale * roughness.rotate(joined(comm, solved), comm, back=True)

    @cache
    def unrotated() -> Array:
        units, rows = np.divide(1, scale, out=0 * scale, where=scale > 0), np.empty_like(low)
        for row, given in zip(rows, low, strict=True):
            row[:] = (units * roughness.rotate(joined(comm, given), comm, back=True))[mine]
        return rows

    def known(vectors: Array) -> Array:
        return inner(vectors, unrotated(), comm) @ unrotated()

    return Solution(step, extremes(times, solve, len(step), comm), inverse, known)


def _nystrom(probes: Array, images: Array, comm: Comm) -> Array:
    """A factor R of JᵀJ's Nyström approximation RᵀR on the Krylov space. That costs no further
    sweep, and bounds every eigenvalue from below."""
    gram = inner(probes, images, comm)
    values, vectors = comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
    kept = values > 1e-7 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ images


def _surrogate(low: Array, diagonal: Array, comm: Comm) -> tuple[Map, Map]:
    """The product with diagonal + lowᵀ low, and its solve by Woodbury's formula."""
    core = cho_factor(np.eye(len(low) + 1) + np.pad(inner(low / diagonal, low, comm), (0, 1)))

    def solve(v: Array) -> Array:
        pull = np.r_[inner(v / diagonal, low, comm), 0]
        return (v - cho_solve(core, pull)[:-1] @ low) / diagonal

    return (lambda v: diagonal * v + inner(v, low, comm) @ low), solve
