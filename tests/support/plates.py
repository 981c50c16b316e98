"""Cases with known answers, and the inversion's inner objects for them."""

import contextlib

import numpy as np
import sympy

import parcpm
from parcpm._parallel import runtime

t, x, y = sympy.symbols("t x y")
NORMALS = {"left": (-1, 0), "right": (1, 0), "bottom": (0, -1), "top": (0, 1)}
ROUTES = {
    "assembled": {"operator": "assembled"},
    "diagonalisation": {"operator": "matrix-free", "preconditioner": "diagonalisation"},
    "elements": {"operator": "matrix-free", "preconditioner": "elements"},
}

LAG = "-snes_lag_jacobian 7 -snes_lag_jacobian_persists true"
"""Options under which a step solves with the matrix of an earlier one."""


def manufactured(u, k11, k22, theta, kinds=("robin",) * 4, capacity="1", loss="0"):
    """The [material] and [experiment] whose solution is u, and u as a function of (t, x, y)."""
    u, a, b, angle, c, q = map(sympy.sympify, (u, k11, k22, theta, capacity, loss))
    turn = sympy.rot_axis3(-angle)[:2, :2]
    flux = turn * sympy.diag(a, b) * turn.T * sympy.Matrix([u.diff(x), u.diff(y)])
    source = c * u.diff(t) - flux[0].diff(x) - flux[1].diff(y) + q * (u - 2)
    experiment = {
        "initial": str(u.subs(t, 0)),
        "source": str(source),
        "loss": {"h": loss, "value": 2},
    }
    for (side, normal), kind in zip(NORMALS.items(), kinds, strict=True):
        inflow, h = flux.dot(sympy.Matrix(normal)), 2 + x * y + t
        value = {"robin": u + inflow / h, "flux": inflow, "dirichlet": u}[kind]
        experiment[side] = {"type": kind, "value": str(value)} | (
            {"h": str(h)} if kind == "robin" else {}
        )
    material = {"k11": k11, "k22": k22, "theta": theta, "capacity": capacity}
    return {"material": material, "experiment": experiment}, sympy.lambdify((t, x, y), u)


def final_error(result, exact):
    run = result.experiments["main"]
    return np.abs(run.u[-1] - exact(run.t[-1], result.x, result.y[:, None])).max()


def relative(a, b):
    return np.abs(np.subtract(a, b)).max() / np.abs(b).max()


def lattice(count, size=(1, 1)):
    line = (np.arange(count) + 0.5) / count
    return [(a * size[0], b * size[1]) for b in line for a in line]


def with_readings(tables, truth, noise, every=1, seed=0):
    """A case whose readings come from `truth`, on a finer mesh and with a third of the step."""
    steps, n = tables["time"]["steps"], np.add(tables["mesh"]["n"], 8).tolist()
    known = {key: value for key, value in tables.items() if key not in ("inverse", "truth")}
    fine = parcpm.Case(**known).replace({"mesh.n": n, "time.steps": 3 * steps} | truth)
    series = parcpm.forward(fine, self_comm()).experiments["main"].sensors
    times, clean = series.t[3 * every :: 3 * every], series.model[3 * every :: 3 * every]
    values = clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)
    experiment = tables["experiment"] | {"readings": (times, values), "noise": noise}
    given = {key.split(".")[1]: value for key, value in truth.items()}
    return parcpm.Case(**tables | {"experiment": experiment, "truth": given})


def self_comm():
    runtime.start()
    from mpi4py import MPI

    return MPI.COMM_SELF


TRUTH = {"material.k11": "0.3 + 0.1*sin(2*x + y)", "material.k22": "0.1*exp(0.5*x*y)"}


def turning_plate(n=10, steps=16, **inverse):
    """Heated from two sides, while the axes turn."""
    return {
        "mesh": {"n": n},
        "time": {"end": 1, "steps": steps},
        "material": {"k11": 0.2, "k22": 0.15, "theta": "0.2 + t"},
        "experiment": {
            "initial": 0,
            "source": "20*t*exp(-((x - 0.3 - 0.4*t)**2 + (y - 0.5)**2)/0.1)",
            "left": {"type": "robin", "h": 2, "value": "5*t**2"},
            "top": {"type": "robin", "h": 2, "value": "-4*t**2"},
            "sensors": lattice(8),
        },
        "inverse": {"unknowns": ["k11", "k22"]} | inverse,
    }


ALL_ERRORS = {"offset": 0.7, "gain": 0.2, "position": 0.01, "drift": 0.5}


def everything_unknown(closure="penalty", startup=1, sensors=7, **solver):
    """Fields, theta, and a constant in every place where one can stand, with ragged readings."""
    rng = np.random.default_rng(5)
    constants = dict(zip("abcdefghp", [1.1, 0.4, 2.0, 0.7, 1.3, 0.6, 0.9, 1.7, 0.5], strict=True))
    times = np.sort(np.r_[0, rng.uniform(0, 0.5, 9), 0.25, 0.25])
    values = rng.normal(size=(len(times), sensors))
    values[rng.random(values.shape) < 0.15] = np.nan
    return parcpm.Case(
        constants=constants,
        mesh={"n": [7, 5], "size": [1.5, 0.8], "closure": closure},
        time={"end": 0.6, "steps": 6, "startup": startup},
        material={
            "k11": "0.5 + 0.1*x",
            "k22": "0.2 + p*y/5",
            "theta": "0.3 + t",
            "capacity": "a + 0.2*y",
        },
        experiment={
            "initial": "b*sin(x + 2*y) + x*y",
            "source": "c*exp(-(x - d*t)**2 - y**2)",
            "loss": {"h": "e*(1 + x)", "value": "f*t"},
            "left": {"type": "dirichlet", "value": "g*(y + t)"},
            "right": {"type": "robin", "h": "h + y*t", "value": "f + y"},
            "top": {"type": "flux", "value": "c*x*t"},
            "sensors": rng.uniform(0, 1, (sensors, 2)) * [1.5, 0.8],
            "readings": (times, values),
            "noise": rng.uniform(0.5, 2, sensors).tolist(),
        },
        inverse={"unknowns": ["k11", "theta", *constants], "degree": [3, 2], "theta_degree": 2},
        solver=solver,
    )


def everything_moving(shape="plate", steps="auto", **solver):
    """On panels: a field, and constants in a size, breaks, edges, switches and a sensor's place."""
    rng = np.random.default_rng(9)
    times = np.sort(rng.uniform(0, 0.5, 110))
    names = ["length", "joint", "edge", "off", "place", "power", "c"]
    return parcpm.Case(
        constants=dict(zip(names, [1.5, 0.5, 0.33, 0.21, 0.9, 2.0, 1.2], strict=True)),
        mesh={"shape": shape, "n": [3, 2], "size": ["length", 0.8], "breaks": "auto"},
        time={"end": 0.5, "steps": steps},
        material={
            "k11": "0.5 + 0.1*x",
            "k22": "where(x < joint, 0.2, 0.9)",
            "theta": 0.3,
            "capacity": "where(x < joint, c, 2 + y)",
        },
        experiment={
            "initial": "(x < joint)*power + y",
            "source": "power*(y < edge)*(t < off)*x",
            "loss": {"h": "c*(x < joint)", "value": "t"},
            "right": {"type": "robin", "h": "1 + (y < edge)", "value": "power*(t < off)"},
            "top": {"type": "dirichlet", "value": "x*t"},
            "bottom": {"type": "flux", "value": "sin(x*t*power)"},
            "sensors": [[0.2, 0.1], ["place", 0.5], ["length", 0.2]],
            "readings": (times, rng.normal(size=(len(times), 3))),
            "noise": 0.5,
        },
        inverse={"unknowns": ["k11", *names], "degree": 1},
        solver=solver,
    )


def every_function(breaks=False, **solver):
    """An unknown function of each kind, in every place where one can stand, in two experiments."""
    rng, area = np.random.default_rng(4), ["x", "y"]
    times = np.r_[0, np.sort(rng.uniform(0, 0.6, 9))]
    read = {"sensors": rng.uniform(0, 1, (4, 2)) * [1.5, 0.8], "noise": 0.5}
    read["readings"] = times, rng.normal(size=(len(times), 4))
    functions = {
        "rock": {"of": area, "value": "0.5 + 0.1*x"},
        "turn": {"of": "y", "value": 0.3},
        "store": {"of": area, "value": 1.2},
        "start": {"of": area, "value": "x*y"},
        "drive": {"of": "t", "value": "1 + t"},
        "wave": {"of": ["t", "x"], "value": 0.5},
        "film": {"of": "y", "value": 2.0},
        "known": {"of": "t", "value": "a*sin(3*t)"},
    }
    first = {
        "initial": "start + drive + (x < 0.6)*a",
        "source": "a*drive**2*(y < 0.3)*t + start*exp(-x*t) + known",
        "loss": {"h": "rock*drive**2", "value": "wave"},
        "left": {"type": "dirichlet", "value": "start*t + drive"},
        "right": {"type": "robin", "h": "film", "value": "drive + y"},
        "top": {"type": "flux", "value": "wave*known"},
        "bottom": {"type": "dirichlet", "value": "wave"},
    }
    second = {"initial": "start", "left": {"type": "flux", "value": "drive*film"}}
    mesh = {"n": 2, "breaks": {"x": [0.6], "y": [0.3]}} if breaks else {"n": [4, 3]}
    return parcpm.Case(
        constants={"a": 1.3},
        functions=functions,
        mesh=mesh | {"size": [1.5, 0.8]},
        time={"end": 0.6, "steps": 4},
        material={"k11": "rock", "k22": "0.2*a*exp(drive/5)", "theta": "turn", "capacity": "store"},
        experiment=[first | read | {"name": "first"}, second | read | {"name": "second"}],
        inverse={"unknowns": [*list(functions)[:-1], "a"], "degree": 1, "method": "lm"},
        solver=solver,
    )


def everything_hot(breaks=False, startup=1, **solver):
    """The temperature in every place where it can stand, beside unknowns of every kind."""
    rng = np.random.default_rng(7)
    times = np.r_[0, np.sort(rng.uniform(0, 0.6, 9))]
    functions = {
        "along": {"of": "T", "value": "0.5 + 0.05*T"},
        "store": {"of": "T", "value": 1.2, "positive": True},
        "film": {"of": ["T", "y"], "value": 2.0},
    }
    experiment = {
        "initial": "3*a + x*y + (x < 0.6)*a" if breaks else "3*a + x*y",
        "source": "a*(t < 0.2)*(y < 0.3)*(9 + store*T) - T**2/9",
        "loss": {"h": "a*T/9", "value": "t + T/5", "emissivity": "e"},
        "left": {"type": "dirichlet", "value": "3*a + t"},
        "right": {"type": "robin", "h": "film", "value": "5*a", "flux": "e*T*t"},
        "top": {"type": "flux", "value": "-a*sin(T + t)"},
        "bottom": {"type": "robin", "emissivity": "e*(1 + T/50)", "value": "4*a + t"},
        "sensors": rng.uniform(0, 1, (4, 2)) * [1.5, 0.8],
        "readings": (times, rng.normal(size=(len(times), 4))),
        "noise": 0.5,
    }
    if startup == 0:
        del functions["film"]
        experiment["right"]["h"] = "2 + T*y"
    mesh = {"n": 2, "breaks": {"x": [0.6], "y": [0.3]}} if breaks else {"n": [4, 3]}
    return parcpm.Case(
        units={"temperature": "C"},
        constants={"a": 1.3, "e": 0.2, "melts": 4.4},
        functions=functions,
        mesh=mesh | {"size": [1.5, 0.8]},
        time={"end": 0.6, "steps": 4, "startup": startup},
        material={
            "k11": "along",
            "k22": "0.2*exp(T/9)",
            "theta": "a*T/20 + t",
            "capacity": "store*(1 + (x < 0.6)) + a*T/9 + 3*(abs(T - melts) < 0.2)",
        },
        experiment=experiment,
        inverse={
            "unknowns": ["k22", *functions, "a", "e", "melts"],
            "degree": 1,
            "method": "bayes",
        },
        solver=solver,
    )


def every_instrument(shape="plate", **solver):
    """Sensors with lags and spots of their own, some of them unknown and some cut by an edge. A
    plate has faces and an unknown thickness, and a cylinder an unknown bore."""
    rng = np.random.default_rng(11)
    times, constants = np.sort(rng.uniform(0, 0.5, 14)), {"tau": 0.07, "r": 0.2, "d": 0.3, "q": 2.0}
    values = np.where(rng.random((14, 3)) < 0.15, np.nan, rng.normal(size=(14, 3)))
    heated = {"type": "robin", "h": "q*(1 + x)", "value": "t", "flux": "q*x*(t < 0.25)"}
    is_plate = shape == "plate"
    return parcpm.Case(
        constants=constants,
        mesh={"shape": shape, "n": [4, 3], "size": [1.5, 0.8], "breaks": {"x": [0.9], "y": [0.3]}}
        | {"thickness" if is_plate else "inner": "d"},
        time={"end": 0.5, "steps": 6, "startup": 1},
        material={"k": "0.5 + 0.1*x"},
        experiment={
            "initial": "sin(x + 2*y)",
            "front" if is_plate else "left": heated,
            "sensors": [[0.8, 0.4 if is_plate else 0], [0.5, 0.8], [1.5, 0.2]],
            "lag": ["tau", 0, "3*tau"],
            "spot": ["r", "1.3*r", 0.15],
            "readings": (times, values),
            "noise": [0.5, 1, 2],
        },
        inverse={"unknowns": ["k", *constants], "degree": 1},
        solver=solver,
    )


def nudged(point):
    return point + 0.05 * np.random.default_rng(6).normal(size=len(point))


def by_differences(model, point, directions, step):
    """[direction, reading]: a forward map's derivatives, to fourth order."""

    def change(shift):
        return model(point + shift) - model(point - shift)

    return np.array([(8 * change(h) - change(2 * h)) / (12 * step) for h in step * directions])


def adjoint_gap(jacobian):
    """How far w . (J v) is from (Jᵀ w) . v, for vectors and for matrices."""
    v, w = (np.random.default_rng(8).normal(size=(size, 2)) for size in jacobian.shape[::-1])
    expected = w.T @ (jacobian @ v)
    one = abs((jacobian.T @ w[:, 0]) @ v[:, 0] - expected[0, 0]) / np.abs(expected).max()
    return max(one, relative((jacobian.T @ w).T @ v, expected))


@contextlib.contextmanager
def opened(case, comm=None):
    """The problem, and its fit at a point off the first guess."""
    with parcpm.forward_map(case, comm) as model:
        problem, unknowns = model._opened.problem, model._opened.unknowns
        yield problem, problem.fit(unknowns, nudged(model.start))


def linearised(problem, fit, coarse=None):
    """`coarse` has the degrees along each axis, and then the steps."""
    from parcpm._inverse.jacobian.coarsening import Coarse
    from parcpm._inverse.jacobian.linearisation import Linearisation

    return Linearisation(problem, fit).normal(coarse and Coarse(coarse[:-1], coarse[-1]))


def normal_equations(case, comm=None, coarse=None):
    with opened(case, comm) as (problem, fit), linearised(problem, fit, coarse) as normal:
        if normal.matrix is not None:
            return normal.matrix.copied().columns, normal.gradient
        rows = [normal.product(unit[None])[0] for unit in np.eye(len(fit.point))]
        return np.array(rows), normal.gradient


@contextlib.contextmanager
def options(text):
    runtime.start()
    from petsc4py import PETSc

    database = PETSc.Options()
    database.insertString(text)
    try:
        yield
    finally:
        for word in text.split():
            if word.startswith("-") and word[1].isalpha():
                database.delValue(word)


def cycled_plate(steps=144, **inverse):
    """Heated in nine cycles, which the first coarse steps cannot follow."""
    tables = turning_plate(12, steps, **inverse)
    tables["experiment"] |= {
        "source": "60*sin(18*pi*t)*exp(-((x - 0.4)**2 + (y - 0.5)**2)/0.1)",
        "left": {"type": "robin", "h": 2, "value": "5*sin(14*pi*t)"},
    }
    tables["solver"] = {"sensitivities": "coarse", "verify": False}
    return with_readings(tables, TRUTH, 0.02)


def replay_always(monkeypatch):
    """As if no trajectory did fit."""
    runtime.start()
    from parcpm._march.budget import Keeping

    for module in ("_inverse.plan", "_review.simulation"):
        monkeypatch.setattr(f"parcpm.{module}.Keeping", lambda n=1, _=True: Keeping(n, True))


def three_experiments(**inverse):
    """One plate heated in three ways, the last of them with a jump at the start."""
    changes = {}, {"source": "9*t*x*y", "sensors": lattice(5)}, {"initial": 1}
    experiments = []
    for number, change in enumerate(changes):
        tables = turning_plate(7, 8, **inverse)
        tables["experiment"] |= change
        readings = with_readings(tables, TRUTH, 0.05, seed=number)._tables["experiment"]
        experiments.append(readings | {"name": f"run{number}"})
    return parcpm.Case(**tables | {"experiment": experiments})
