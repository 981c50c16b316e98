"""Inversions of blocks: python benchmarks/blocks.py [COUNT]

First the cases `slab` and `buried`, and then COUNT random laminates under a laser spot. Their films
come from a closed form, for a laminate so wide that the heat does not reach its sides.
"""

import sys
import time
from collections.abc import Iterator

from common import reference_case, summary, table

# isort: split
import numpy as np

import parcpm

CAPACITY, SIDE, PIXELS, FRAMES, NOISE = 1.5e6, 0.06, 32, 24, 0.03


def film(
    true: dict[str, float], rig: dict[str, float], back: bool, times: np.ndarray
) -> np.ndarray:
    """Each instant's heat is a Gaussian that widens in the plane, times a sum of images in z."""
    line = SIDE * ((np.arange(PIXELS) + 0.5) / PIXELS - 0.5)
    turned = (line + 1j * line[::-1, None])[..., None] * np.exp(-1j * true["angle"])
    points, weights = np.polynomial.legendre.leggauss(200)
    depths, frames = rig["thickness"] * (2 * np.arange(-60, 60)[:, None] + back), []
    for t in times:
        first, last = np.sqrt([max(t - rig["pulse"], 0), t])
        roots = first + (last - first) * (points + 1) / 2  # of the heat's age
        a, b, c = (4 * true[k] / CAPACITY * roots**2 for k in ("along", "across", "through"))
        a, b = a + rig["radius"] ** 2, b + rig["radius"] ** 2
        plane = np.exp(-(turned.real**2) / a - turned.imag**2 / b) / (np.pi * np.sqrt(a * b))
        deep = 2 * np.exp(-(depths**2) / c).sum(axis=0) / np.sqrt(np.pi * c)
        frames.append(plane @ (deep * roots * weights) * (last - first))
    return 20 + true["watts"] / CAPACITY * np.array(frames)


def fitted(seed: int) -> list[object]:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    true = {"along": between(3, 8), "across": between(0.5, 2), "through": between(0.4, 1.5)}
    true |= {"angle": rng.uniform(0.2, 1.3), "watts": between(0.3, 1)}
    rig = {"thickness": between(0.001, 0.003), "radius": between(0.002, 0.005)}
    rig |= {"pulse": between(0.1, 2)}
    back, times = seed % 3 == 2, np.arange(1, FRAMES + 1) * 6 / FRAMES
    values = film(true, rig, back, times) + NOISE * rng.normal(size=(FRAMES, PIXELS, PIXELS))
    guesses = {name: value * between(0.5, 2) for name, value in true.items()}
    spot = "exp(-((x - 0.03)**2 + (y - 0.03)**2)/radius**2)/(pi*radius**2)"
    case = parcpm.Case(
        constants=guesses | rig | {"angle": true["angle"] + rng.uniform(-0.4, 0.4)},
        mesh={"shape": "block", "size": [SIDE, SIDE, "thickness"]},
        time={"end": 6},
        material={"k11": "along", "k22": "across", "k33": "through", "theta": "angle"}
        | {"capacity": CAPACITY},
        experiment={
            "initial": 20,
            "front": {"type": "flux", "value": f"watts*{spot}*(t < pulse)"},
            "frames": {"files": values, "face": "back" if back else "front"},
            "times": times,
            "noise": NOISE,
        },
        inverse={"unknowns": list(true)},
    )
    started = time.perf_counter()
    run = parcpm.invert(case).summary
    found, errors = run["constants"], run["constants_std"]
    off = np.array([(found[name] - true[name]) / errors[name] for name in true])
    worst = max(abs(found[name] / true[name] - 1) for name in true)
    sizes = run["discretisation"]
    return [
        *(
            seed,
            "back" if back else "front",
            1e3 * rig["thickness"],
            sizes["nodes"],
            sizes["steps"],
        ),
        *(f"{worst:.2%}", float(np.mean(off**2) ** 0.5), float(np.abs(off).max())),
        *(run["trusted"], time.perf_counter() - started),
    ]


def references() -> Iterator[list[object]]:
    for name, ranks in (("slab", 1), ("buried", 1), ("buried", 2)):
        run = summary("invert", reference_case(name), {}, ranks)
        sizes, errors = run["discretisation"], (f"{n} {e:.2%}" for n, e in run["errors"].items())
        yield [
            *(name, ranks, sizes["nodes"], sizes["steps"], ", ".join(errors)),
            *(run["trusted"], run["wall"]),
        ]


if __name__ == "__main__":
    heads = ["case", "ranks", "nodes", "steps", "errors", "trusted", "seconds"]
    table("The reference cases", heads, references())
    heads = ["seed", "face", "mm thick", "nodes", "steps", "worst error"]
    heads += ["standard errors, rms", "at worst", "trusted", "seconds"]
    table("Random laminates", heads, map(fitted, range(int(sys.argv[1]) if sys.argv[1:] else 12)))
