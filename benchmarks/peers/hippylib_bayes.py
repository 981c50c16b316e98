"""The most probable fields of the case `rotating`, and their pointwise variance, by hIPPYlib.

    python hippylib_bayes.py FOLDER NODES.npy [SETTINGS]

Prints the seconds, without imports and form compilation, k and the variance of log k at the nodes.
hIPPYlib has the prior, the Newton-CG iteration and the low-rank posterior. The heat equation is
ours to supply: FEniCS assembles once, each step has a banded Cholesky factor that all sweeps about
one point share, and the parameter's terms are taken for all steps at once.
"""

import json
import sys
import time
from pathlib import Path

import dolfin as dl
import hippylib as hp
import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

SETTINGS = {
    "cells": 7,
    "order": 3,
    "field_order": 1,
    "steps": 40,
    "deviation": 0.3,
    "length": 2.0,
    "rank": 60,
    "settled": 10,
    "forcing": 0.1,
} | json.loads((sys.argv[3:] or ["{}"])[0])
NOISE, GUESS = 0.02, (0.2, 0.1)
dl.set_log_level(40)


def matrix(assembled: dl.Matrix) -> sparse.csr_matrix:
    starts, columns, values = dl.as_backend_type(assembled).mat().getValuesCSR()
    shape = assembled.size(0), assembled.size(1)
    return sparse.csr_matrix((values, columns, starts), shape)


class Steps:
    """A vector for each time step, with what hIPPYlib asks of one."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.values = np.zeros(shape)

    def zero(self) -> None:
        self.values[:] = 0

    def axpy(self, factor: float, other: "Steps") -> None:
        self.values += factor * other.values


class Plate:
    """hIPPYlib's model: Crank-Nicolson, with log k11 and log k22 over their first guesses."""

    gauss_newton_approx = True

    def __init__(self, folder: Path) -> None:
        cells, order, steps = (SETTINGS[key] for key in ("cells", "order", "steps"))
        mesh = dl.UnitSquareMesh(cells, cells)
        space = dl.FunctionSpace(mesh, "P", order)
        self.fields = dl.VectorFunctionSpace(mesh, "P", SETTINGS["field_order"], dim=2)
        gamma, delta = hp.BiLaplacianComputeCoefficients(
            SETTINGS["deviation"] ** 2, SETTINGS["length"], 2
        )
        self.prior = hp.BiLaplacianPrior(self.fields, gamma, delta, robin_bc=True, solver_type="lu")
        u, v, degree = dl.TrialFunction(space), dl.TestFunction(space), 2 * order - 1
        mass = matrix(dl.assemble(u * v * dl.dx))
        order = reverse_cuthill_mckee(mass, symmetric_mode=True)
        rule = dl.FiniteElement("Quadrature", mesh.ufl_cell(), degree, quad_scheme="default")
        points = dl.FunctionSpace(mesh, rule)
        q, dx = (
            dl.TestFunction(points),
            dl.dx(metadata={"quadrature_degree": degree, "representation": "quadrature"}),
        )
        self.weights = dl.assemble(q * dx).get_local()

        def at_points(quantity: object) -> sparse.csr_matrix:
            return sparse.diags(1 / self.weights) @ matrix(dl.assemble(quantity * q * dx))

        self.gx, self.gy = (at_points(u.dx(axis))[:, order] for axis in (0, 1))
        self.logs = [at_points(dl.TrialFunction(self.fields)[number]) for number in (0, 1)]
        self.mass = 4 * steps * mass[order][:, order]
        self.fixed = self.mass / 2 + matrix(dl.assemble(u * v * dl.ds))[order][:, order]
        t = np.linspace(0, 1, steps + 1)
        self.c, self.s = np.cos(np.pi * t / 2), np.sin(np.pi * t / 2)
        (x, y), t = points.tabulate_dof_coordinates().T[..., None], t[1:] - 0.5 / steps
        spot = (x - 0.5 - np.cos(4 * np.pi * t) / 4) ** 2 + (
            y - 0.5 - np.sin(4 * np.pi * t) / 4
        ) ** 2
        heat = 40 * (1 - np.exp(-10 * t)) * np.exp(-spot / 0.03) * self.weights[:, None]
        loads, place = at_points(u).T @ heat, dl.SpatialCoordinate(mesh)
        for side, value in ((place[0], 4 * np.sin(np.pi * t) ** 2), (1 - place[1], 4 * t**2)):
            on_side = dl.conditional(dl.lt(side, 1e-9), 1.0, 0.0)
            loads += np.outer(dl.assemble(on_side * v * dl.ds).get_local(), value)
        self.loads = np.pad(2 * loads[order].T, ((1, 0), (0, 0)))
        sensors = np.loadtxt(folder / "sensors.csv", delimiter=",", skiprows=1, usecols=(1, 2))
        self.sensors = matrix(hp.assemblePointwiseObservation(space, sensors))[:, order] / NOISE
        self.data = np.loadtxt(folder / "readings.csv", delimiter=",", skiprows=1)[:, 1:] / NOISE
        self.read = slice(steps // 20, None, steps // 20)
        rows, columns = self.mass.nonzero()
        self.width = int((rows - columns).max())

    def banded(self, symmetric: sparse.spmatrix) -> np.ndarray:
        lower, band = sparse.tril(symmetric), np.zeros((symmetric.shape[0], self.width + 1))
        band[lower.col, lower.row - lower.col] = lower.data
        return band.T

    def generate_vector(self, component: int) -> object:
        if component != hp.PARAMETER:
            return Steps(self.loads.shape)
        vector = dl.Vector()
        self.init_parameter(vector)
        return vector

    def init_parameter(self, vector: dl.Vector) -> None:
        self.prior.init_vector(vector, 0)

    def solveFwd(self, out: Steps, x: list) -> None:
        logs = (each @ x[hp.PARAMETER].get_local() for each in self.logs)
        self.k = [
            guess * np.exp(log) * self.weights for guess, log in zip(GUESS, logs, strict=True)
        ]
        gx, gy = self.gx, self.gy
        mean, half = (sparse.diags((self.k[0] + sign * self.k[1]) / 2) for sign in (1, -1))
        even = self.banded(self.fixed + gx.T @ mean @ gx + gy.T @ mean @ gy)
        along = self.banded(gx.T @ half @ gx - gy.T @ half @ gy)
        askew = self.banded(gx.T @ half @ gy + gy.T @ half @ gx)
        self.factors = [
            dpbtrf(
                even + (c * c - s * s) * along + 2 * c * s * askew, lower=True, overwrite_ab=True
            )[0]
            for c, s in zip(self.c, self.s, strict=True)
        ]
        self.march(out.values, self.loads)

    def march(self, u: np.ndarray, loads: np.ndarray) -> None:
        rhs = np.zeros(u.shape[1])
        for step in range(1, len(u)):
            rhs = self.mass @ u[step - 1] - rhs + loads[step]
            u[step] = dpbtrs(self.factors[step], rhs, lower=True)[0]

    def solveFwdIncremental(self, out: Steps, rhs: Steps) -> None:
        self.march(out.values, rhs.values)

    def solveAdjIncremental(self, out: Steps, rhs: Steps) -> None:
        dual = np.zeros(out.values.shape[1])
        for step in range(len(out.values) - 1, 0, -1):
            solved = dpbtrs(self.factors[step], self.mass @ dual + rhs.values[step], lower=True)[0]
            dual = out.values[step] = solved - dual

    def residuals(self, x: list) -> np.ndarray:
        return self.sensors @ x[hp.STATE].values[self.read].T - self.data.T

    def cost(self, x: list) -> list[float]:
        misfit, prior = (self.residuals(x) ** 2).sum() / 2, self.prior.cost(x[hp.PARAMETER])
        return [misfit + prior, prior, misfit]

    def solveAdj(self, out: Steps, x: list) -> None:
        rhs = Steps(self.loads.shape)
        rhs.values[self.read] = (self.sensors.T @ self.residuals(x)).T
        self.solveAdjIncremental(out, rhs)

    def applyWuu(self, change: Steps, out: Steps) -> None:
        out.values[self.read] = (self.sensors.T @ (self.sensors @ change.values[self.read].T)).T

    def setPointForHessianEvaluations(self, x: list, gauss_newton_approx: bool) -> None:
        ux, uy, c, s = (
            self.gx @ x[hp.STATE].values.T,
            self.gy @ x[hp.STATE].values.T,
            self.c,
            self.s,
        )
        along, across = (
            -self.k[0][:, None] * (c * ux + s * uy),
            -self.k[1][:, None] * (c * uy - s * ux),
        )
        self.fluxes = np.array([[c * along, s * along], [-s * across, c * across]])

    def applyC(self, change: dl.Vector, out: Steps) -> None:
        logs = np.array([each @ change.get_local() for each in self.logs])
        qx, qy = np.einsum("fq,fcqt->cqt", logs, self.fluxes)
        rates = (self.gx.T @ qx + self.gy.T @ qy).T
        out.values[1:] = rates[1:] + rates[:-1]

    def applyCt(self, dual: Steps, out: dl.Vector) -> None:
        both = dual.values.T.copy()
        both[:, :-1] += dual.values[1:].T
        density = np.einsum("fqt,qt->fq", self.fluxes[:, 0], self.gx @ both)
        density += np.einsum("fqt,qt->fq", self.fluxes[:, 1], self.gy @ both)
        out.set_local(self.logs[0].T @ density[0] + self.logs[1].T @ density[1])

    def evalGradientParameter(self, x: list, out: dl.Vector) -> float:
        other = self.generate_vector(hp.PARAMETER)
        self.applyCt(x[hp.ADJOINT], out)
        self.prior.grad(x[hp.PARAMETER], other)
        out.axpy(1.0, other)
        self.prior.Rsolver.solve(other, out)
        return out.inner(other) ** 0.5

    def applyR(self, change: dl.Vector, out: dl.Vector) -> None:
        self.prior.R.mult(change, out)

    def Rsolver(self) -> object:
        return self.prior.Rsolver


def infer(folder: Path) -> tuple[Plate, dl.Vector, dl.Vector]:
    plate, settings = Plate(folder), hp.ReducedSpaceNewtonCG_ParameterList()
    for key, value in (
        ("print_level", -1),
        ("GN_iter", 99),
        ("max_iter", 40),
        ("gdm_tolerance", SETTINGS["settled"]),
        ("cg_coarse_tolerance", SETTINGS["forcing"]),
    ):
        settings[key] = value
    newton = hp.ReducedSpaceNewtonCG(plate, settings)
    x = newton.solve([None, plate.generate_vector(hp.PARAMETER), None])
    plate.setPointForHessianEvaluations(x, True)
    probes = hp.MultiVector(x[hp.PARAMETER], SETTINGS["rank"] + 10)
    hp.parRandom.normal(1.0, probes)
    hessian, prior = hp.ReducedHessian(plate, misfit_only=True), plate.prior
    values, vectors = hp.singlePassG(hessian, prior.R, prior.Rsolver, probes, SETTINGS["rank"])
    variance = hp.GaussianLRPosterior(prior, values, vectors).pointwise_variance(method="Exact")[0]
    return plate, x[hp.PARAMETER], variance


times = []
for _ in range(4):  # the first compiles the forms
    started = time.perf_counter()
    plate, logs, variance = infer(Path(sys.argv[1]))
    times.append(time.perf_counter() - started)
nodes = np.load(sys.argv[2])
logs, variance = (
    np.transpose([hp.vector2Function(vector, plate.fields)(*node) for node in nodes])
    for vector in (logs, variance)
)
k = np.array(GUESS)[:, None] * np.exp(logs)
print(json.dumps({"k": k.tolist(), "variance": variance.tolist(), "seconds": min(times)}))
