"""The errors that an instrument may have, as one vector in units of their deviations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parcpm._case.setup import Setup
from parcpm._instrument.probe import Calibration, Probe
from parcpm._types import Array

TERMS = {
    "offset": ("offset",),
    "gain": ("gain",),
    "position": ("x", "y", "z"),
    "drift": ("drift",),
    "flicker": ("flicker",),
    "lag": ("lag",),
}
"""The terms of a `Calibration` that belong to each key of `experiment.uncertain`."""
KINDS = {term: kind for kind, terms in TERMS.items() for term in terms}
_NUDGE = 0.3
"""How far a sensor starts from its stated place, in standard deviations of its position."""


def terms_of(kind: str, probe: Probe) -> tuple[str, ...]:
    """The calibration's terms for one kind of error. A rod has no y."""
    return tuple(probe.directions) if kind == "position" else TERMS[kind]


@dataclass(frozen=True, eq=False)
class Errors:
    """The layout of the vector of errors: first the terms that each place has for its `own`, then
    `flicker`, and then the terms that are `shared` by a whole picture."""

    deviations: Mapping[str, Array]
    """The standard deviations by term: one number, or one for each of the term's entries."""
    filmed: bool
    times: int
    places: int
    reference: float
    """The temperature at which a gain has no effect."""

    @staticmethod
    def stated(setup: Setup, probe: Probe) -> "Errors":
        """The errors in `experiment.uncertain`. The reference is the mean initial temperature, with
        the constants as they are given."""
        equation = probe.equation.but_with(setup, setup.constants)
        stated = equation.experiment.uncertain
        deviations = {term: stated[kind] for kind in stated for term in terms_of(kind, probe)}
        reference = float(equation.grid.mean(equation.initial()))
        return Errors(deviations, probe.filmed, len(probe.t), probe.sampler.size, reference)

    @cached_property
    def own(self) -> list[str]:
        return [t for t in self.deviations if t == "offset" or not (self.filmed or t == "flicker")]

    @cached_property
    def shared(self) -> list[str]:
        return [term for term in self.deviations if term not in (*self.own, "flicker")]

    @cached_property
    def slices(self) -> dict[str, slice]:
        sizes = dict.fromkeys(self.own, self.places)
        sizes |= {"flicker": self.times} if "flicker" in self.deviations else {}
        sizes |= dict.fromkeys(self.shared, 1)
        ends = np.cumsum([0, *sizes.values()]).tolist()
        return {term: slice(a, b) for term, a, b in zip(sizes, ends, ends[1:], strict=False)}

    @property
    def size(self) -> int:
        return max((part.stop for part in self.slices.values()), default=0)

    def unpacked(self, vectors: Array) -> dict[str, Array]:
        """Vectors of errors split by term, each term in its own unit."""
        return {t: vectors[..., part] * self.deviations[t] for t, part in self.slices.items()}

    @cached_property
    def moves(self) -> Array:
        """Which entries are displacements or lags. Only those do not act linearly."""
        moves = np.zeros(self.size, bool)
        for term in self.slices.keys() & {*TERMS["position"], "lag"}:
            moves[self.slices[term]] = True
        return moves

    def start(self, probe: Probe, moves: Array | None) -> Array:
        """The starting vector of a fit: the `moves` of one nearby, or each sensor nudged inwards.
        Where u is level, as on an insulated side or at a peak, a sensor would never move."""
        vector = np.zeros(self.size)
        if moves is not None:
            vector[self.moves] = moves
            return vector
        axes = zip(probe.directions, probe.placed.places, probe.equation.grid.axes, strict=False)
        for term, places, axis in axes:
            if term in self.own:
                vector[self.slices[term]] = np.where(places > axis.range.at(0.5), -_NUDGE, _NUDGE)
        return vector

    def calibration(self, vector: Array) -> Calibration:
        return Calibration(self.unpacked(vector), self.reference)

    def of_means(self, times: Array, places: Array) -> "Errors":
        """These errors for averaged readings; `times` and `places` count what each mean has."""
        counts = {"flicker": times} | dict.fromkeys(self.own, places)
        deviations = {t: d / np.sqrt(counts.get(t, 1)) for t, d in self.deviations.items()}
        return replace(self, deviations=deviations, times=len(times), places=len(places))
