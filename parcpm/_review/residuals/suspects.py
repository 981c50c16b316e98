"""The suspects in the instrument and in the stated constants. They take no solve."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from parcpm._case.geometry import Sensors, values_of
from parcpm._case.measured.deviations import largest_errors
from parcpm._instrument.errors import TERMS
from parcpm._instrument.probe import Probe
from parcpm._review.residuals.digest import Digest
from parcpm._review.residuals.regression import WIDE, Evidence, Regression, Suspect
from parcpm._review.residuals.remedies import Editor, Remedy, rounded
from parcpm._review.shifts import root_mean_square
from parcpm._types import Array

_WORST, _SWAPS = 8, 3
"""How many of the worst sensors are searched for a swap, and how many pairs are tried."""
_SECANTS, _LATEST = 2, 0.25
"""How often a delay's effect is taken anew at the size found; and the longest, over the run."""
_USUAL = {True: 1 / 15, False: 1 / 3}
"""A usual gain or displacement over the largest allowed: for sensors, and for a camera."""
_OF_SENSORS = {
    "offset": "{who} high or low by about {size}",
    "gain": "{who} changes of temperature too large or too small: the gain is off by about {size}",
    "position": "{who} as if misplaced by about {size}",
    "drift": "{who} with a drift of about {size} over the run",
    "lag": "{who} with a lag that is off by about {size}",
}
_OF_CAMERA = {
    "offset": "the pixels have a fixed pattern of about {size}",
    "gain": "the camera's gain, or the emissivity, is off by about {size}",
    "position": "the picture is shifted by about {size}",
    "drift": "the camera drifts by about {size} over the run",
    "lag": "the camera's lag is off by about {size}",
    "flicker": "whole frames flicker by about {size}",
}


def _names(editor: Editor) -> Sequence[str]:
    layout = editor.setup.experiments[editor.number].layout
    return layout.names if isinstance(layout, Sensors) else ()


def of_delays(digest: Digest, base: Regression, editor: Editor) -> Iterator[Suspect]:
    """A late clock and a lag. They start alike, so each is taken at its own size. Collective."""
    probe, u, schedule = digest.blocks.probe, digest.u, digest.equation.schedule
    errors, comm = probe.calibration, digest.whole.weights.comm

    def late(size: float) -> Probe:
        return Probe(digest.equation, probe.layout, probe.t - size, errors)

    def lagging(size: float) -> Probe:
        terms = {**errors.terms, "lag": np.add(errors["lag"], size)}
        return probe.calibrated(replace(errors, terms=terms))

    def secant(other: Probe, size: float) -> Array:
        return digest(lambda chunk: (other.values(u, chunk) - probe.values(u, chunk)) / size)

    longest, least = _LATEST * schedule.end, 1e-3 * schedule.end / schedule.steps
    ways: list[tuple[str, Callable[[float], Probe], Callable[..., Remedy | None]]] = [
        ("clock", late, _clock),
        ("lag", lagging, partial(_lag, probe)),
    ]
    for cause, delayed, remedy in ways:
        size = least
        for _ in range(1 + _SECANTS):
            suspect = Suspect(
                cause, 1, partial(remedy, editor), columns=[secant(delayed(size), size)]
            )
            found = comm.bcast(Regression(base.projection, [suspect]).sizes(suspect)[0])
            size = float(np.copysign(np.clip(abs(found), least, longest), found))
        if abs(found) < longest:
            yield suspect


def _clock(editor: Editor, sizes: Array) -> Remedy:
    readings, (size,) = editor.setup.experiments[editor.number].readings, sizes
    assert readings
    key = f".{'readings' if _names(editor) else 'frames'}.start"
    start = None if readings.start is None else readings.start - rounded(size, 3)
    return Remedy(
        f"the readings are {'late' if size > 0 else 'early'} by about {abs(size):.2g}",
        f"Move {editor.key}{key} by {-size:+.3g}, or make the time of switching unknown",
        editor.lines({key: start and rounded(start, 12)}, {}),
    )


def _lag(probe: Probe, editor: Editor, sizes: Array) -> Remedy | None:
    stated = values_of(probe.layout.response.lag, probe.equation.constants)
    if (size := sizes[0] + stated.sum() / max(len(stated), 1)) <= 0:
        return None
    lines = editor.lines({".lag": (name := editor.fresh("tau"))}, {name: size})
    who = "the sensors respond" if _names(editor) else "the camera responds"
    is_own = not probe.layout.response.names
    return Remedy(f"{who} with a lag of about {size:.2g}", "Make it unknown", lines * is_own)


def of_constants(base: Regression, editor: Editor) -> Iterator[Suspect]:
    """For each uncertain, given constant: that it is further off than is stated."""
    for name, column in base.projection.evidence.given.items():
        yield Suspect(name, 1, partial(departed, editor, name), columns=[column], given=name)


def departed(editor: Editor, name: str, sizes: Array) -> Remedy:
    assert editor.setup.inverse
    lines = editor.lines({"inverse.unknowns": [*editor.setup.inverse.unknowns, name]}, {})
    finding = f"the readings move {name} from its value by {sizes[0]:+.2g} times its uncertainty"
    return Remedy(finding, "Check it, or list it in inverse.unknowns", lines)


def of_instrument(evidence: Evidence, digest: Digest, editor: Editor) -> Iterator[Suspect]:
    """For each kind of instrument error: that it exists, or is larger than is stated."""
    errors, read, hidden = evidence.errors, evidence.weights > 0, digest.averaged_out()
    for kind, terms in TERMS.items():
        deviations, freedom = {}, 0
        for term in (term for term in terms if term in evidence.shapes):
            count = read.any(axis=1 if term == "flicker" else 0).sum()
            count = 1 if errors.filmed and term not in ("offset", "flicker") else int(count)
            if squares := np.sum(evidence.weights * evidence.shapes[term] ** 2) / count:
                wide = np.array((evidence.ridge / WIDE / squares) ** 0.5)
                deviations[term] = np.maximum(wide, 30 * errors.deviations.get(term, 0))
                freedom += count
        if 0 < freedom < read.sum() / 2:
            squares, variance = hidden.get(kind, (0.0, 0.0))
            remedy = partial(_instrument, editor, kind, variance)
            yield Suspect(kind, freedom, remedy, deviations, averaged_out=squares)


def _instrument(editor: Editor, kind: str, hidden: float, sizes: Array) -> Remedy | None:
    """`sizes` are NaN at the sensors that the suspect does not concern."""
    names, places = _names(editor), np.flatnonzero(~np.isnan(sizes[0]))
    size = rounded((root_mean_square(sizes[:, places]) ** 2 + hidden) ** 0.5)
    if size > (largest := largest_errors(editor.setup.mesh).get(kind, np.inf)):
        return None
    stated = editor.setup.experiments[editor.number].uncertain.get(kind)
    oddity = max(
        1, size / max(_USUAL[bool(names)] * largest, np.max(0 if stated is None else stated))
    )
    is_one, where = len(places) < sizes.shape[1], f"{editor.key}.uncertain"
    who = f"the sensor {names[places[0]]} reads" if is_one else "the sensors read"
    finding = (_OF_SENSORS if names else _OF_CAMERA)[kind].format(who=who, size=f"{size:.2g}")
    lines = editor.lines({f".uncertain.{kind}": size}, {})
    if stated is not None:
        finding += ", which is more than is stated"
        return Remedy(finding, f"Raise {kind} to {size:.2g} in {where}", lines, oddity)
    return Remedy(finding, f"Add {kind} = {size:.2g} to {where}", lines, oddity)


def narrowed(suspect: Suspect, explained: Array) -> Suspect:
    """The suspect restricted to the one sensor at which it has explained most."""
    places, place = explained.shape[1], int((explained**2).sum(axis=0).argmax())
    deviations = {t: wide * (np.arange(places) == place) for t, wide in suspect.deviations.items()}
    return replace(
        suspect, freedom=len(deviations), deviations=deviations, places=(place,), trials=places
    )


def swaps(regression: Regression, editor: Editor) -> Sequence[Suspect]:
    """The likeliest suspects that two sensors' columns of readings are swapped."""
    evidence, rest = regression.projection.evidence, regression.rest
    readings, found = evidence.shapes["gain"] + evidence.residual, []
    for pair in combinations(sorted(np.argsort(-(rest**2).sum(axis=0))[:_WORST].tolist()), 2):
        column = np.zeros_like(rest)
        column[:, pair] = readings[:, pair] - readings[:, pair[::-1]]
        scaled, remedy = evidence.whitened(column), partial(_swapped, editor, pair)
        if (size := np.linalg.norm(scaled)) > 0:
            own = Suspect(
                "swap", 1, remedy, columns=[column], places=pair, trials=rest.shape[1] ** 2
            )
            found.append((np.vdot(scaled, rest) / size, own))
    return [suspect for _, suspect in sorted(found, key=lambda each: -each[0])[:_SWAPS]]


def _swapped(editor: Editor, pair: Sequence[int], sizes: Array) -> Remedy | None:
    if not 0.75 < sizes[0] < 1.25:
        return None
    (a, b), given = (_names(editor)[place] for place in pair), editor.table["sensors"]
    is_listed = isinstance(given, dict) and {a, b} <= given.keys()
    return Remedy(
        f"the sensors {a} and {b} seem swapped: each fits the other's position",
        f"Check their wires, {editor.key}.sensors and the columns of the readings",
        editor.lines({".sensors": given | {a: given[b], b: given[a]} if is_listed else None}, {}),
    )
