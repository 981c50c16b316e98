"""Blocks with known answers, and blocks with everything in them."""

import numpy as np
import sympy

import parcpm

t, x, y, z = sympy.symbols("t x y z")
FACES = {"left": -x, "right": x, "bottom": -y, "top": y, "front": -z, "back": z}
SIZE = [1.5, 0.8, 0.5]


def manufactured_block(u, k, theta, kinds, capacity="1"):
    """The [material] and [experiment] whose solution is u, and u as a function of (t, x, y, z).
    The conductivities may depend on T."""
    u, place = sympy.sympify(u), sympy.Matrix([x, y, z])
    *own, angle, c = (sympy.sympify(each).subs("T", u) for each in (*k, theta, capacity))
    turn = sympy.rot_axis3(-angle)
    flux = turn * sympy.diag(*own) * turn.T * sympy.Matrix([u]).jacobian(place).T
    source = c * u.diff(t) - flux.jacobian(place).trace()
    experiment = {"initial": str(u.subs(t, 0)), "source": str(source)}
    for (side, outwards), kind in zip(FACES.items(), kinds, strict=True):
        inflow, h = (sympy.Matrix([outwards]).jacobian(place) * flux)[0], 2 + x * z + t
        value = {"robin": u + inflow / h, "flux": inflow, "dirichlet": u}[kind]
        experiment[side] = {"type": kind, "value": str(value)}
        if kind == "robin":
            experiment[side]["h"] = str(h)
    material = dict(zip(("k11", "k22", "k33"), k, strict=True), theta=theta, capacity=capacity)
    return {"material": material, "experiment": experiment}, sympy.lambdify((t, x, y, z), u)


def block_error(result, exact):
    run = result.experiments["main"]
    places = result.x, result.y[:, None], result.z[:, None, None]
    return np.abs(run.u[-1] - exact(run.t[-1], *places)).max()


def one_mode(n=(9, 8, 10), steps=40):
    """A plate with turning axes; a block of it that starts as one mode in z; and its decay."""
    plate = parcpm.Case(
        mesh={"n": list(n[:2]), "size": SIZE[:2]},
        time={"end": 0.5, "steps": steps, "startup": 0},
        material={"k11": "0.3 + 0.1*x*y", "k22": 0.1, "theta": "0.3 + t"},
        experiment={"initial": "(sin(pi*x/1.5)*sin(pi*y/0.8))**2"},
    )
    changes = {"mesh.shape": "block", "mesh.n": list(n), "mesh.size": SIZE, "material.k33": 0.04}
    changes["experiment.initial"] = "(sin(pi*x/1.5)*sin(pi*y/0.8))**2*cos(pi*z/0.5)"
    return plate, plate.replace(changes), 0.04 * (np.pi / 0.5) ** 2


HEATED = "power*(1 + cos(pi*x/1.5))*(1 + cos(2*pi*y/0.8)/2)*(t < 0.2)"


def heated_face(k, power, times, x, y, z):
    """[time, ...]: the cosine series of an insulated block whose front takes the flux `HEATED`."""
    total, depths = 0.0, np.pi * np.arange(4000) / SIZE[2]
    on, off = times[:, None], np.maximum(times[:, None] - 0.2, 0)
    across = np.cos(np.multiply.outer(depths, z)).reshape(len(depths), -1)
    for a, b, share in ((0, 0, 1), (1, 0, 1), (0, 2, 0.5), (1, 2, 0.5)):
        waves = a * np.pi / SIZE[0], b * np.pi / SIZE[1]
        rates = k[0] * waves[0] ** 2 + k[1] * waves[1] ** 2 + k[2] * depths**2 + 1e-9
        growth = (np.expm1(-rates * off) - np.expm1(-rates * on)) / rates
        deep = (growth * np.where(depths, 2, 1) / SIZE[2] @ across).reshape(-1, *np.shape(z))
        total = total + share * deep * np.cos(waves[0] * x) * np.cos(waves[1] * y)
    return power * total


def filmed_block(face="front", noise=0.004, pixels=(7, 9), seed=0):
    """That block under a camera, with its conductivities and the power unknown."""
    truth = {"a": 0.3, "b": 0.05, "c": 0.12, "power": 2.0}
    axis, places = "xyz".index(str(abs(FACES[face]).args[0])), list(SIZE)
    across, up = (number for number in range(3) if number != axis)
    places[axis] = np.full((1, 1), SIZE[axis] * (face in ("right", "top", "back")))
    places[across] = SIZE[across] * (np.arange(pixels[1])[None] + 0.5) / pixels[1]
    places[up] = SIZE[up] * (np.arange(pixels[0])[::-1, None] + 0.5) / pixels[0]
    times = np.arange(1, 13) / 12
    film = heated_face([*truth.values()][:3], truth["power"], times, *places)
    film += noise * np.random.default_rng(seed).normal(size=film.shape)
    return parcpm.Case(
        constants={"a": 0.2, "b": 0.08, "c": 0.2, "power": 1.5},
        mesh={"shape": "block", "size": SIZE},
        time={"end": 1},
        material={"k11": "a", "k22": "b", "k33": "c"},
        experiment={
            "initial": 0,
            "front": {"type": "flux", "value": HEATED},
            "frames": {"files": film, "face": face},
            "times": times,
            "noise": noise,
        },
        inverse={"unknowns": list(truth)},
        truth=truth,
    )


def _read(face, rng):
    times = np.r_[0, np.sort(rng.uniform(0, 0.5, 5))]
    if face:
        film = rng.normal(size=(len(times), 5, 6))
        film[:, 1, :2] = np.nan
        return {"frames": {"files": film, "face": face}, "times": times, "noise": 0.5}
    readings = times, rng.normal(size=(len(times), 3))
    return {"sensors": rng.uniform(0.1, 0.9, (3, 3)) * SIZE, "readings": readings, "noise": 0.5}


def block_of_everything(kind, face=None, **solver):
    """A small block with unknowns of one kind in every place where they can stand."""
    names, inverse, functions = ["a", "b", "c"], {}, {}
    constants = {"a": 1.3, "b": 0.4, "c": 0.7}
    mesh = {"shape": "block", "n": [3, 2, 3], "size": SIZE}
    material = {"k11": "a/2", "k22": "0.2 + c*y/5", "k33": "b + z*x", "theta": "c + 2*z"}
    experiment = _read(face, np.random.default_rng(2)) | {
        "initial": "b*sin(x + 2*y) + x*z",
        "source": "c*exp(-(x - t)**2 - z)",
        "left": {"type": "dirichlet", "value": "a*(y + t*z)"},
        "top": {"type": "robin", "h": "a + z", "value": "t + x"},
        "front": {"type": "flux", "value": "c*x*t"},
        "back": {"type": "robin", "h": "b*(1 + x)", "value": "a"},
    }
    if kind == "moving":
        constants |= {"depth": 0.2, "edge": 0.6, "thick": 0.5, "off": 0.21}
        names, insert = list(constants), "(x < edge)*(depth < z < depth + 0.1)"
        mesh |= {"n": 2, "breaks": "auto", "size": [*SIZE[:2], "thick"]}
        material |= {"k33": f"where({insert}, b/9, 1)", "theta": "where(z < depth, c, -c)"}
        material["capacity"] = f"1 + a*{insert}"
        experiment["front"]["value"] = "c*(x < edge)*(t < off)"
    elif kind == "fields":
        names, inverse = ["k11", "k33", "theta", "a"], {"degree": 1, "theta_degree": 1}
        material["theta"] = "0.3 + t"
    elif kind == "functions":
        functions = {
            "bond": {"of": ["x", "y"], "value": 0.5},
            "ply": {"of": "z", "value": "0.3 + z"},
            "drive": {"of": "t", "value": "1 + t"},
            "skin": {"of": ["y", "z"], "value": 2.0},
        }
        names, inverse = [*functions, "a"], {"degree": 1, "method": "lm"}
        mesh |= {"n": 2, "breaks": {"z": [0.2, 0.3]}}
        material |= {"k33": "where(0.2 < z < 0.3, bond, 1)", "theta": "ply"}
        experiment["front"]["value"] = "drive*bond"
        experiment["right"] = {"type": "robin", "h": "skin", "value": "drive"}
    elif kind == "hot":
        functions = {"through": {"of": "T", "value": "0.5 + 0.05*T"}}
        names, inverse = ["through", *names], {"degree": 1}
        material |= {"k33": "through", "k11": "a*exp(T/9)", "capacity": "1 + b*T**2/9"}
        experiment["back"]["emissivity"] = "b/9"
    return parcpm.Case(
        units={"temperature": "C"},
        constants=constants,
        functions=functions,
        mesh=mesh,
        time={"end": 0.5, "steps": 4, "startup": 1},
        material=material,
        experiment=experiment,
        inverse={"unknowns": names} | inverse,
        solver=solver,
    )


def thin_always(monkeypatch):
    """As if every block were too large for whole trajectories."""
    monkeypatch.setattr("parcpm._march.budget._LARGE", 0)
