"""The case `rotating` with its true fields in NGSolve: Crank-Nicolson, 80 steps, one core.

    python ngsolve_forward.py REFERENCE.npz

For each order, finds the coarsest mesh that reaches the target, and times two ways to assemble.
Prints the seconds and the root mean square errors at the sensors as JSON.
"""

import json
import sys
import time
from math import cos, e, expm1, pi, sin

import ngsolve as ng
import numpy as np
from ngsolve import ds, dx, exp, grad, x, y
from ngsolve.meshes import MakeStructured2DMesh

STEPS = 80
DT = 1 / STEPS


def simulate(order: int, cells: int, condense: bool, sensors: np.ndarray) -> np.ndarray:
    """With `condense`, each step is assembled and its cells' insides are eliminated. Without, it
    is combined from three matrices that are assembled once."""
    mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
    space = ng.H1(mesh, order=order)
    (u, v), (cx, cy, c2, s2) = space.TnT(), (ng.Parameter(0) for _ in range(4))
    k11 = 0.25 + 0.15 * exp(-12 * ((x - 0.4) ** 2 + (y - 0.6) ** 2))
    k22 = 0.08 + 0.03 * ng.sin(3 * x) * ng.cos(2 * y)
    mean, half = (k11 + k22) / 2, (k11 - k22) / 2
    tensor = ng.CF(
        (mean + c2 * half, s2 * half, s2 * half, mean - c2 * half), dims=(2, 2)
    ).Compile()
    step = ng.BilinearForm(space, symmetric=True, condense=condense)
    step += (2 / DT * u * v + tensor * grad(u) * grad(v)) * dx + u * v * ds
    mass = ng.BilinearForm(4 / DT * u * v * dx).Assemble()
    spot = ng.LinearForm(exp(-((x - cx) ** 2 + (y - cy) ** 2) / 0.03).Compile() * v * dx)
    left, top = (ng.LinearForm(v * ds(side)).Assemble() for side in ("left", "top"))
    parts = []
    for pair in ((0, 0),) if condense else ((0, 0), (1, 0), (0, 1)):
        c2.Set(pair[0]), s2.Set(pair[1])
        parts.append(step.Assemble().mat.AsVector().FV().NumPy().copy())
    inverse = step.mat.Inverse(space.FreeDofs(condense), inverse="sparsecholesky")
    solution, points, readings = ng.GridFunction(space), mesh(*sensors.T.copy()), []
    carried, rhs = solution.vec.CreateVector(), solution.vec.CreateVector()
    carried[:] = 0
    for number in range(1, STEPS + 1):
        t = number * DT
        for end in (t - DT / 2, t):  # as in parcpm, the spot stands still for half a step
            turn = 4 * pi * (end - DT / 4)
            cx.Set(0.5 + 0.25 * cos(turn)), cy.Set(0.5 + 0.25 * sin(turn))
            strength = 40 * (1 - e ** (-10 * end) * expm1(5 * DT) / (5 * DT))  # its mean
            carried.data += strength * spot.Assemble().vec
        rhs.data = carried + 4 * sin(pi * t) ** 2 * left.vec + 4 * t**2 * top.vec
        c, s = cos(pi * t), sin(pi * t)
        if condense:
            c2.Set(c), s2.Set(s)
            step.Assemble()
            rhs.data += step.harmonic_extension_trans * rhs
        else:
            step.mat.AsVector().FV().NumPy()[:] = (
                (1 - c - s) * parts[0] + c * parts[1] + s * parts[2]
            )
        inverse.Update()
        solution.vec.data = inverse * rhs
        if condense:
            solution.vec.data += step.harmonic_extension * solution.vec
            solution.vec.data += step.inner_solve * rhs
        rhs.data = mass.mat * solution.vec - carried
        carried.data = rhs
        if number % 4 == 0:
            readings.append(solution(points).ravel())
    return np.array(readings)


if __name__ == "__main__":
    ng.SetNumThreads(1)
    reference, found = np.load(sys.argv[1]), []

    def measure(order: int, cells: int, condense: bool) -> tuple[float, float]:
        started = time.perf_counter()
        values = simulate(order, cells, condense, reference["sensors"])
        return time.perf_counter() - started, np.sqrt(np.mean((values - reference["values"]) ** 2))

    for order in (5, 6, 7, 8, 9, 10, 12):
        for cells in range(20 // order, 48 // order + 1):
            if measure(order, cells, True)[1] <= reference["target"]:
                for condense in (True, False):
                    seconds, error = min(measure(order, cells, condense) for _ in range(3))
                    name = f"order {order} on {cells} x {cells} cells{', condensed' * condense}"
                    found.append({"name": name, "seconds": seconds, "error": error})
                break
    print(json.dumps(found))
