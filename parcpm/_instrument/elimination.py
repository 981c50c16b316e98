"""An instrument's errors, eliminated from the normal equations: JᵀJ loses (BᵀJ)ᵀ G⁻¹ BᵀJ.

BᵀJ needs no solve. A sweep adds up a short *trace* of each sensitivity, from which it follows.
"""

from abc import ABC, abstractmethod

import numpy as np

from parcpm._instrument.error_fit import ErrorFit
from parcpm._instrument.probe import Probe
from parcpm._types import Array

_CHUNK = 1 << 20
"""The number of pixels, over all traces, that are worked on at a time."""


class Elimination(ABC):
    """Builds traces from sensitivities in the form of `Probe.brief`. Making one is collective."""

    size: int
    """The length of a trace."""

    @abstractmethod
    def add(self, traces: Array, stage: int, fields: Array) -> None:
        """Add to traces[sensitivity] the part of one stage."""

    @abstractmethod
    def dual(self, traces: Array) -> Array:
        """Vectors whose inner products with the traces give (BᵀJ)ᵀ G⁻¹ BᵀJ."""

    @abstractmethod
    def spread(self, trace: Array, stages: slice) -> Array:
        """The transpose of `add`, for some stages."""


class OfSensors(Elimination):
    """The elimination for sensors, where a sensitivity's trace is its column of BᵀJ."""

    def __init__(self, error_fit: ErrorFit, probe: Probe) -> None:
        self._error_fit, self._sampler, self.size = (
            error_fit,
            probe.brief.sampler,
            error_fit.errors.size,
        )
        self.factors = np.zeros((len(error_fit.errors.own), probe.stages, probe.sampler.size))
        """[term, stage, sensor]: the weight in the trace of a sensor's value at a stage."""
        for chunk in error_fit.weights.chunks:
            (stages, in_time), columns = probe.weights(chunk), error_fit.columns(chunk)
            weights = error_fit.weights.at(chunk) * probe.gain
            for out, term in zip(self.factors, error_fit.errors.own, strict=True):
                out[stages] += in_time.T @ (weights * columns[term])
        error_fit.weights.add_up(self.factors)

    def add(self, traces: Array, stage: int, fields: Array) -> None:
        traces += (self._sampler(fields)[:, None] * self.factors[:, stage]).reshape(traces.shape)

    def dual(self, traces: Array) -> Array:
        return self._error_fit.solve(traces)

    def spread(self, trace: Array, stages: slice) -> Array:
        by_term = trace.reshape(len(self.factors), -1)
        return self._sampler.spread(np.einsum("ksp,kp->sp", self.factors[:, stages], by_term))


class OfCamera(Elimination):
    """The elimination for a camera whose weights are `by_time` times `by_place`. A trace holds the
    field's sum over the times, each stage's sum over the pixels, and the shared terms' moments."""

    def __init__(self, error_fit: ErrorFit, probe: Probe, by_time: Array, by_place: Array) -> None:
        from scipy.sparse import csr_array

        self._error_fit, self._probe, errors = error_fit, probe, error_fit.errors
        self._by_place, shape = by_place * probe.gain, probe.sampler.takes
        self._pixels = probe.sampler.spread(self._by_place[None]).ravel()
        weights = (by_time * np.stack([1 - probe.later, probe.later])).ravel()
        where = np.tile(np.arange(len(by_time)), 2), np.r_[probe.before, probe.before + 1]
        self._in_time = csr_array((weights, where), (len(by_time), probe.stages))
        self._over_time = np.bincount(where[1], weights, probe.stages)
        self._loads = np.zeros((len(errors.shared), probe.stages, *shape))
        for chunk in error_fit.weights.chunks if errors.shared else ():
            columns, weights = error_fit.columns(chunk), error_fit.weights.at(chunk)
            for out, term in zip(self._loads, errors.shared, strict=True):
                probe.spread(weights * columns[term], chunk, out)
        self._loads = error_fit.weights.summed(probe, self._loads)
        nodes = len(self._pixels)
        self._cuts, self.size = [nodes, nodes + probe.stages], nodes + probe.stages
        self.size += len(errors.shared)

    def add(self, traces: Array, stage: int, fields: Array) -> None:
        field, stages, shared = np.split(traces, self._cuts, axis=1)
        flat = fields.reshape(field.shape)
        field += self._over_time[stage] * flat
        stages[:, stage] += flat @ self._pixels
        shared += flat @ self._loads[:, stage].reshape(-1, flat.shape[1]).T

    def dual(self, traces: Array) -> Array:
        out, count = np.zeros_like(traces), max(1, _CHUNK // len(self._by_place))
        for first in range(0, len(traces), count):
            self._dual(traces[first : first + count], out[first : first + count])
        return out

    def _dual(self, traces: Array, out: Array) -> None:
        errors, sampler = self._error_fit.errors, self._probe.sampler
        field, stages, shared = np.split(traces, self._cuts, axis=1)
        moments, deviations = [], errors.deviations
        if "offset" in deviations:
            by_place = deviations["offset"] * self._by_place
            moments.append(sampler(field.reshape(-1, *sampler.grid.shape)) * by_place)
        if "flicker" in deviations:
            moments.append(stages @ self._in_time.T * deviations["flicker"])
        solved = self._error_fit.solve(np.hstack([*moments, shared]))
        field, stages, shared = np.split(out, self._cuts, axis=1)
        shared[:], terms = solved[:, errors.size - len(errors.shared) :], errors.unpacked(solved)
        if "offset" in terms:
            field[:] = sampler.spread(terms["offset"] * self._by_place).reshape(field.shape)
        if "flicker" in terms:
            stages[:] = terms["flicker"] @ self._in_time

    def spread(self, trace: Array, stages: slice) -> Array:
        field, by_stage, shared = np.split(trace, self._cuts)
        loads = np.outer(self._over_time[stages], field) + np.outer(by_stage[stages], self._pixels)
        shape = self._loads.shape[2:]
        return loads.reshape(-1, *shape) + np.tensordot(shared, self._loads[:, stages], 1)
