"""The block of block_peer.py in NGSolve: Crank-Nicolson with one Cholesky factor, on one core.

    python ngsolve_block.py REFERENCE.npz "[TARGETS, MESHES]"

On each mesh, finds the lowest order that reaches each target. Prints the fastest as JSON. The time
leaves out the sampling of the film.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
from ngsolve import ds, dx, grad, x, y
from ngsolve.meshes import MakeStructured3DMesh

SIZE, STEPS, DT, SWITCH, DAMPED = (0.05, 0.04, 0.004), 160, 0.05, 20, (0, 1, 20, 21)


def without_zeros(matrix: ng.BaseMatrix) -> ng.BaseMatrix:
    """Most entries of the mass matrix are mere rounding on such cells."""
    values, columns, starts = map(np.asarray, matrix.CSR())
    rows = np.arange(len(starts) - 1).repeat(np.diff(starts).astype(int))
    roots = np.sqrt(values[rows == columns])
    values[np.abs(values) < 1e-11 * roots[rows] * roots[columns]] = 0
    return matrix.DeleteZeroElements(1e-300)


def simulate(order: int, breaks: dict, pixels: list) -> tuple[float, np.ndarray]:
    """The cells' insides are eliminated, which is faster than a factor of all."""
    started = time.perf_counter()
    ends = [[0, *each, length] for each, length in zip(breaks.values(), SIZE, strict=True)]

    def place(*point: float) -> tuple:
        return tuple(
            np.interp(p, np.linspace(0, 1, len(e)), e) for p, e in zip(point, ends, strict=True)
        )

    mesh = MakeStructured3DMesh(True, *(len(each) - 1 for each in ends), mapping=place)
    space = ng.H1(mesh, order=order)
    (u, v), now = space.TnT(), ng.GridFunction(space)
    c, s = np.cos(0.52), np.sin(0.52)
    turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    k = ng.CF(tuple((turn @ np.diag([6.2, 0.9, 0.6]) @ turn.T).ravel()), dims=(3, 3))
    storing = 2 / DT * 1.5e6 * u * v * dx
    mass = without_zeros(ng.BilinearForm(storing, symmetric=True).Assemble().mat)
    step = ng.BilinearForm(storing + k * grad(u) * grad(v) * dx, symmetric=True, condense=True)
    inverse = step.Assemble().mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    same = ng.IdentityMatrix()
    outwards, inwards = same + step.harmonic_extension, same + step.harmonic_extension_trans
    inverse = outwards @ inverse @ inwards + step.inner_solve
    spot = 0.5 / (np.pi * 0.0015**2) * ng.exp(-((x - 0.025) ** 2 + (y - 0.02) ** 2) / 0.0015**2)
    load = ng.LinearForm(spot * v * ds("bottom", bonus_intorder=12)).Assemble().vec
    rhs, middle, frames = now.vec.CreateVector(), now.vec.CreateVector(), []
    for number in range(STEPS):
        for _ in range(1 + (number in DAMPED)):
            rhs.data = mass * now.vec + float(number < SWITCH) * load
            middle.data = inverse * rhs
            now.vec.data *= 0 if number in DAMPED else -1
            now.vec.data += (1 if number in DAMPED else 2) * middle
        if number % 4 == 3:
            frames.append(now.vec.FV().NumPy().copy())
    seconds, points = time.perf_counter() - started, mesh(*pixels, 0 * pixels[0])
    for number, frame in enumerate(frames):
        now.vec.FV().NumPy()[:] = frame
        frames[number] = 21 + now(points).ravel()
    return seconds, np.array(frames)


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.SetHeapSize(1 << 30)
    reference, (targets, meshes) = np.load(sys.argv[1]), json.loads(sys.argv[2])
    pixels = [each.ravel() for each in np.meshgrid(reference["x"], reference["y"])]
    best = [(np.inf, "")] * len(targets)
    for breaks in meshes[::-1]:
        for order in range(3, 14):
            seconds, film = simulate(order, breaks, pixels)
            error = np.sqrt(np.mean((film - reference["film"]) ** 2))
            name = f"order {order} on " + " x ".join(str(len(each) + 1) for each in breaks.values())
            print(name, seconds, error, file=sys.stderr)
            best = [
                min(b, (seconds, name)) if error <= t else b
                for b, t in zip(best, targets, strict=True)
            ]
            if error <= targets[-1] or seconds > best[-1][0] / 2:
                break
    print(json.dumps([{"seconds": seconds, "name": name} for seconds, name in best]))
