"""The plate of hot_plate.py in NGSolve: Crank-Nicolson on the enthalpy, Newton's method, one core.

    python ngsolve_hot.py REFERENCE.npz

For each order, finds the coarsest mesh that reaches each target. Prints the fastest as JSON,
with its root mean square error at the sensors.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from ngsolve import ds, dx, grad, x, y
from ngsolve.meshes import MakeStructured2DMesh

END, STEPS, SIGMA = 60.0, 120, 5.670374419e-8
DT = END / STEPS


def simulate(
    order: int, cells: int, radius: float, sensors: np.ndarray, tolerance: float
) -> np.ndarray:
    """The Jacobian is written out, and its cells' insides are eliminated. It is formed once a step,
    at a temperature that is extrapolated from the last three."""
    mesh = MakeStructured2DMesh(True, cells, cells, mapping=lambda a, b: (0.05 * a, 0.05 * b))
    space = ng.H1(mesh, order=order)
    (u, v), now = space.TnT(), ng.GridFunction(space)
    k, capacity = 14.5 + 0.016 * now, 3.7e6 + 1700 * now
    kelvin = now + 273.15
    flow = ng.LinearForm(space)
    flow += (k * grad(now) * grad(v) + 400 * SIGMA * (kelvin**4 - 293.15**4) * v).Compile() * dx
    flow += 50 * (now - 20) * v * ds("right|top")
    enthalpy = ng.LinearForm((2 / DT * (3.7e6 + 850 * now) * now * v).Compile() * dx)
    tangent = ng.BilinearForm(space, condense=True)
    diagonal = 2 / DT * capacity + 1600 * SIGMA * kelvin**3
    tangent += (diagonal * u * v + (k * grad(u) + 0.016 * u * grad(now)) * grad(v)).Compile() * dx
    tangent += 50 * u * v * ds("right|top")
    spot = 25600 / radius**2 * ng.exp(-((x - 0.02) ** 2 + (y - 0.03) ** 2) / radius**2)
    load = ng.LinearForm(2 * spot * v * dx(bonus_intorder=4)).Assemble().vec
    now.Set(20)
    known, residual, update = (now.vec.CreateVector() for _ in range(3))
    past, points, readings = [now.vec.FV().NumPy().copy()] * 3, mesh(*sensors.T.copy()), []
    flow.Assemble(), enthalpy.Assemble()
    for number in range(1, STEPS + 1):
        known.data = enthalpy.vec - flow.vec + load
        values = now.vec.FV().NumPy()
        values[:] = 3 * (past[-1] - past[-2]) + past[-3] if number > 2 else past[-1]
        tangent.Assemble()
        inverse = tangent.mat.Inverse(space.FreeDofs(True), inverse="umfpack")
        for iteration in range(20):
            flow.Assemble(), enthalpy.Assemble()
            residual.data = enthalpy.vec + flow.vec - known
            residual.data += tangent.harmonic_extension_trans * residual
            update.data = inverse * residual
            update.data += tangent.harmonic_extension * update
            update.data += tangent.inner_solve * residual
            if iteration and np.abs(update.FV().NumPy()).max() < tolerance:
                break
            now.vec.data -= update
        past = [*past[1:], values.copy()]
        if number % 4 == 0:
            readings.append(now(points).ravel())
    return np.array(readings)


if __name__ == "__main__":
    ng.SetNumThreads(1)
    reference, found = np.load(sys.argv[1]), []

    def measure(order: int, cells: int, target: float) -> tuple[float, float]:
        started = time.perf_counter()
        values = simulate(
            order, cells, float(reference["radius"]), reference["sensors"], target / 100
        )
        return time.perf_counter() - started, np.sqrt(np.mean((values - reference["values"]) ** 2))

    for target in reference["targets"]:
        reached = []
        for order in (5, 6, 7, 8, 10):
            for cells in range(12 // order + 1, 80 // order + 1):
                if measure(order, cells, target)[1] <= target:
                    best = min(measure(order, cells, target) for _ in range(3))
                    reached.append((*best, f"order {order} on {cells} x {cells} cells"))
                    break
        found.append(dict(zip(("seconds", "error", "name"), min(reached), strict=True)))
    print(json.dumps(found))
