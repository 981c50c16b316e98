"""The conductivity of a sheet of `benchmarks/sheets.py`, by SimPEG's total variation.

    python simpeg_sharp.py FILM.npy

Prints the seconds, without imports, and k at the pixels. SimPEG has the regularisation, its
reweighting, the choice of its strength and the Gauss-Newton iteration. The heat equation is ours to
supply: one finite volume for each pixel, and Crank-Nicolson with one sparse factorisation.
"""

import contextlib
import json
import sys
import time

import discretize
import numpy as np
import simpeg
from scipy import sparse
from scipy.sparse.linalg import splu
from simpeg.simulation import BaseSimulation

SIDE, CAPACITY, NOISE, GUESS, STEP, STEPS_A_FRAME = 0.06, 3.9e6, 0.03, 12.0, 2.5, 4
film = np.load(sys.argv[1])[:, ::-1] - 21
frames, n = film.shape[:2]
mesh, h = discretize.TensorMesh([n, n]), SIDE / n
line, eye = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)), sparse.eye(n)
jump = sparse.vstack([sparse.kron(eye, line), sparse.kron(line, eye)]).tocsr()
mass = 2 * CAPACITY / STEP


class Sheet(BaseSimulation):
    model = None

    def fields(self, m: np.ndarray) -> tuple:
        resistance = np.exp(-m) / GUESS
        conductance = 2 / (abs(jump) @ resistance) / h**2
        slopes = sparse.diags(conductance**2 * h**2 / 2) @ abs(jump) @ sparse.diags(resistance)
        matrix = mass * sparse.eye(n * n) + jump.T @ sparse.diags(conductance) @ jump
        solve, loads = splu(matrix.tocsc(), "MMD_AT_PLUS_A").solve, []
        for t in (np.arange(frames * STEPS_A_FRAME) + 0.5) * STEP:
            heat = np.zeros((n, n))
            heat[(slice(None), 0) if t < 120 else 0] = 3e4 * np.sin(np.pi * t / 120) ** 2 / h
            loads.append(2 * heat.ravel())
        u = self.march(solve, loads)
        return u, solve, slopes, (u[1:] + u[:-1]) @ jump.T

    def march(self, solve: object, loads: np.ndarray) -> np.ndarray:
        u = [np.zeros(n * n)]
        for load in loads:
            u.append(solve(2 * mass * u[-1] + load) - u[-1])
        return np.array(u)

    def dpred(self, m: np.ndarray, f: tuple | None = None) -> np.ndarray:
        return (f or self.fields(m))[0][STEPS_A_FRAME::STEPS_A_FRAME].ravel()

    def Jvec(self, m: np.ndarray, v: np.ndarray, f: tuple | None = None) -> np.ndarray:
        _, solve, slopes, jumps = f or self.fields(m)
        return self.dpred(m, (self.march(solve, -(jumps * (slopes @ v)) @ jump),))

    def Jtvec(self, m: np.ndarray, v: np.ndarray, f: tuple | None = None) -> np.ndarray:
        _, solve, slopes, jumps = f or self.fields(m)
        loads = np.zeros((len(jumps), n * n))
        loads[STEPS_A_FRAME - 1 :: STEPS_A_FRAME] = v.reshape(frames, -1)
        dual, total = np.zeros(n * n), np.zeros(jump.shape[0])
        for load, own in zip(loads[::-1], jumps[::-1], strict=True):
            solved = solve(dual + load)
            dual = 2 * mass * solved - dual - load
            total -= own * (jump @ solved)
        return slopes.T @ total


class Film(simpeg.survey.BaseSurvey):
    nD = film.size


started = time.perf_counter()
with contextlib.redirect_stdout(sys.stderr):
    data = simpeg.data.Data(Film([]), film.ravel(), standard_deviation=np.full(film.size, NOISE))
    misfit = simpeg.data_misfit.L2DataMisfit(data, Sheet(survey=data.survey))
    prior = simpeg.regularization.Sparse(mesh, alpha_s=1e-2, norms=[2, 1, 1], gradient_type="total")
    newton = simpeg.optimization.InexactGaussNewton(maxIter=14, cg_maxiter=100, cg_rtol=1e-2)
    steps = [
        simpeg.directives.UpdateIRLS(
            chifact_start=1.2,
            chifact_target=1.03,
            cooling_factor=3.0,
            irls_cooling_factor=2.0,
            f_min_change=1e-4,
        ),
        simpeg.directives.BetaEstimate_ByEig(beta0_ratio=0.1, random_seed=0),
    ]
    problem = simpeg.inverse_problem.BaseInvProblem(misfit, prior, newton)
    m = simpeg.inversion.BaseInversion(problem, steps).run(np.zeros(n * n))
k = GUESS * np.exp(m).reshape(n, n)
print(json.dumps({"k": k.tolist(), "seconds": time.perf_counter() - started}))
