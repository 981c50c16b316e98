"""The cases `heater` and `joint` in NGSolve, on lines that follow every edge: one core.

    python ngsolve_fitted.py CASE REFERENCE.npz

Crank-Nicolson with steps of 0.5 s, one Cholesky factorisation and one assembled load. Tries orders
and gradings, and prints as JSON the fastest way to each target, with its error at the sensors.
"""

import json
import sys
import time
from itertools import pairwise, product

import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve import IfPos, ds, dx, grad, x, y

DT = 0.5
LINES = {
    "heater": ([0, 0.03, 0.05, 0.1], [0, 0.025, 0.035, 0.06]),
    "joint": ([0, 0.035, 0.08], [0, 0.01, 0.025, 0.04]),
}


def fitted_mesh(xs: np.ndarray, ys: np.ndarray) -> ng.Mesh:
    mesh = meshing.Mesh(dim=2)
    points = [[mesh.Add(meshing.MeshPoint(meshing.Pnt(a, b, 0))) for a in xs] for b in ys]
    plate, left = mesh.AddRegion("plate", dim=2), mesh.AddRegion("left", dim=1)
    for lower, upper in pairwise(points):
        mesh.Add(meshing.Element1D([upper[0], lower[0]], index=left))
        for i in range(len(xs) - 1):
            mesh.Add(meshing.Element2D(plate, [lower[i], lower[i + 1], upper[i + 1], upper[i]]))
    return ng.Mesh(mesh)


def within(z: ng.CF, low: float, high: float) -> ng.CF:
    return IfPos(z - low, IfPos(high - z, 1, 0), 0)


def simulate(case: str, order: int, cells: int, sensors: np.ndarray) -> np.ndarray:
    """The rise above the start, each second."""
    xs, ys = (
        np.interp(np.arange(cells * (len(ends) - 1) + 1) / cells, range(len(ends)), ends)
        for ends in LINES[case]
    )
    mesh = fitted_mesh(xs, ys)
    space = ng.H1(mesh, order=order)
    u, v = space.TnT()
    if case == "heater":
        k, capacity, loss, on, end = 15.2, 3.9e6, 18000, (5, 65), 240
        load = 6e6 * within(x, 0.03, 0.05) * within(y, 0.025, 0.035) * v * dx
    else:
        k, capacity = IfPos(x - 0.035, 15, 110), IfPos(x - 0.035, 3.9e6, 3.2e6)
        loss, on, end, load = 6000, (0, 90), 180, 4e4 * within(y, 0.01, 0.025) * v * ds("left")
    form = ((2 / DT * capacity + loss) * u * v + k * grad(u) * grad(v)) * dx
    step = ng.BilinearForm(form, symmetric=True).Assemble()
    mass = ng.BilinearForm(4 / DT * capacity * u * v * dx, symmetric=True).Assemble().mat
    heat = ng.LinearForm(2 * load).Assemble().vec
    inverse = step.mat.Inverse(inverse="sparsecholesky")
    solution, points, readings = ng.GridFunction(space), mesh(*sensors.T.copy()), []
    state, change, rhs = solution.vec, heat.CreateVector(), heat.CreateVector()
    for number in range(1, round(end / DT) + 1):
        rhs.data = mass * state
        if on[0] < (number - 0.5) * DT < on[1]:
            rhs.data += heat
        change.data = inverse * rhs
        state *= -1
        state += change
        if number % 2 == 0:
            readings.append(solution(points).ravel())
    return np.array(readings)


if __name__ == "__main__":
    ng.SetNumThreads(1)
    case, reference, tried = sys.argv[1], np.load(sys.argv[2]), []

    def measure(order: int, cells: int) -> tuple[float, float]:
        started = time.perf_counter()
        values = simulate(case, order, cells, reference["sensors"])
        return time.perf_counter() - started, np.sqrt(np.mean((values - reference["values"]) ** 2))

    for order, cells in product(range(3, 15), (1, 2, 3, 4)):
        if order * cells <= 24:
            seconds, error = min(measure(order, cells) for _ in range(3))
            name = f"order {order}, {cells} x {cells} cells between the edges"
            tried.append({"name": name, "seconds": seconds, "error": error})
    reaching = ([each for each in tried if each["error"] <= t] for t in reference["targets"])
    print(json.dumps([min(ways, key=lambda each: each["seconds"]) for ways in reaching]))
