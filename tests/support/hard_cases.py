"""Cases with known answers that Crank-Nicolson alone gets wrong."""

from functools import cache

import numpy as np

import parcpm
from support.plates import lattice, manufactured


def jointed(axis="x", contrast=100):
    """Its first flux jumps at the joint, which ends at contrast / (contrast + 1)."""
    first, second = ("left", "right") if axis == "x" else ("bottom", "top")
    return parcpm.Case(
        mesh={"n": 8, "breaks": {axis: [0.5]}},
        time={"end": 30, "steps": 50},
        material={"k": f"where({axis} < 0.5, {contrast}, 1)"},
        experiment={
            "initial": f"1 - {axis}",
            first: {"type": "dirichlet", "value": 1},
            second: {"type": "dirichlet", "value": 0},
            "sensors": {"joint": [0.5, 0.5]},
        },
    )


def bath(start=0.0, side="dirichlet", tolerance=1e-4):
    """A rod, too long for the heat to cross, whose end meets a step of 40 K or of 4 kW/m²."""
    step = f"(t > {start})" if start else "1"
    value = f"20 + 40*{step}" if side == "dirichlet" else f"4000*{step}"
    return parcpm.Case(
        mesh={"shape": "rod", "size": [0.4]},
        time={"end": 200.0},
        material={"k": 40.0, "capacity": 4e6},
        experiment={
            "initial": 20.0,
            "left": {"type": side, "value": value},
            "sensors": [0.0, 0.002, 0.02],
        },
        solver={"tolerance": tolerance},
    )


SECOND_TRUTH = {"k11": "(3*x**2 + y**2 + 1)/2", "k22": "(x**2 + 3*y**2 + 1)/2"}


@cache
def second_problem():
    """After Example 2 of Boos, Bazán and Luchesi (2023): a plate that follows its source."""
    u = "(x**2 + 2*y**2 + 1)*sin(pi*x)*cos(pi*y)*exp(-pi*t)*cos(pi*t)"
    return manufactured(u, *SECOND_TRUTH.values(), "0", capacity="1/(1 + x**2 + 2*y**2)")


def second_example(steps=10, noise=0.004, **inverse):
    (tables, exact), t = second_problem(), np.arange(1, steps + 1) / steps
    x, y = np.transpose(sensors := lattice(14))
    values = exact(t[:, None], x, y) + np.random.default_rng(1).normal(0, noise, (steps, len(x)))
    return parcpm.Case(
        mesh={"n": 13},
        time={"end": 1.0, "steps": steps},
        material=tables["material"] | {"k11": 1.0, "k22": 1.0},
        experiment=tables["experiment"]
        | {"sensors": sensors, "readings": (t, values), "noise": noise},
        inverse={"unknowns": list(SECOND_TRUTH)} | inverse,
        truth=SECOND_TRUTH,
    )
