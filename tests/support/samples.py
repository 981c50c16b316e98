"""Results of every kind, made up without a solver, and mishaps to write them under."""

import contextlib
import dataclasses
import itertools
import os
import resource
import signal
import sys
import warnings

import numpy as np

from parcpm import Result
from parcpm._output.contents import Angle, Residuals, SensorSeries, Temperatures


def nodes(length, n):
    return length * (1 - np.cos(np.arange(n + 1) * np.pi / n)) / 2


def experiment(x, y, *, names=("a", "b", "c"), misfit=None, filmed=False):
    """With a misfit, as from an inversion."""
    t = np.linspace(0, 2, 5)
    u = 20 + t[:, None, None] * (x / x[-1] + 3 * (y[:, None] / y[-1]) ** 2)
    where = np.linspace(0.1, 0.9, len(names))
    model = 20 + np.outer(t, where + 3 * where**2)
    readings = residuals = None
    if misfit is not None:
        readings = model + 0.1 * np.cos(7 * model)
        readings[1, 0] = np.nan
        by_place, px, py = misfit * 2 * where, where * x[-1], where * y[-1]
        if filmed:
            by_place, py = np.outer(by_place, where), py[::-1]
            by_place[0, 0] = np.nan
        residuals = Residuals(
            t=t, by_time=misfit + 0 * t, by_place=by_place, x=px, y=py, noise=np.array(0.1)
        )
    sensors = SensorSeries(
        names=names, x=where * x[-1], y=where * y[-1], t=t, model=model, readings=readings
    )
    return Temperatures(t=t, u=u, sensors=sensors, residuals=residuals)


def forward(size=(2.0, 1.0), experiments=("main",), scale=1.0, **settings):
    x, y = nodes(size[0], 6), nodes(size[1], 4)
    k11 = scale * (1 + x / x[-1] + 2 * y[:, None] / y[-1])
    return Result(
        x=x,
        y=y,
        k11=k11,
        k22=k11[::-1] / 3,
        experiments={name: experiment(x, y, **settings) for name in experiments},
        summary={"command": "forward", "ranks": 1, "seconds": {"total": scale}, "warnings": []},
        case='[mesh]\nn = [6, 4]  # "°"\n',
        axes=np.array([0.0, 0.5, 1.0])[:, None, None] + 0 * k11,
    )


def inversion(*, misfit=1.0, **settings):
    """From `bayes`, with every optional part."""
    base = forward(misfit=misfit, **settings)
    t = np.linspace(0, 2, 5)
    summary = base.summary | {
        "command": "invert",
        "method": "bayes",
        "stop": "converged" if misfit <= 1.1 else "stalled",
        "reason": "the steps have become small",
        "succeeded": misfit <= 1.1,
        "trusted": misfit <= 1.1,
        "iterations": 2,
        "misfit": misfit,
        "residual": 0.1 * misfit,
        "tau": 1.1,
        "condition": None,
        "unknowns": ["k11", "k22", "theta", "power", "h"],
        "constants": {"power": 40.1234, "h": 6.7e7},
        "constants_std": {"power": 0.0321, "h": None},
        "errors": {"k11": 0.01, "k22": 0.02},
        "effective_parameters": 4.2,
    }
    history = {
        "iteration": np.arange(3.0),
        "misfit": misfit * np.array([30.0, 3, 1]),
        "eigenvalue_min": np.array([np.nan, 1, 0.1]),
        "eigenvalue_max": np.array([np.nan, 1e4, 1e4]),
        "condition": np.array([np.nan, 1e4, 1e5]),
    }
    extras = {
        f"{name}_{part}": values
        for name, k in (("k11", base.k11), ("k22", base.k22))
        for part, values in (("std", 0.02 * k**2), ("support", k / k.max()), ("truth", k**1.02))
    }
    return Result(
        **vars(base)
        | extras
        | {
            "summary": summary,
            "history": history,
            "spectrum": np.logspace(4, -3, 8),
            "theta": Angle(
                t=t, value=t / 2, determined=t > 0.4, std=0.1 / (0.5 + t), truth=t / 2.1
            ),
        }
    )


def assert_same(one, other):
    """Equal all the way down, with NaN equal to NaN."""
    assert type(one) is type(other)
    if dataclasses.is_dataclass(one):
        assert_same(vars(one), vars(other))
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        for key in one:
            assert_same(one[key], other[key])
    else:
        assert np.shape(one) == np.shape(other)
        np.testing.assert_array_equal(one, other)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@contextlib.contextmanager
def disk_full_after(size):
    """No file of this process can grow beyond `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def killed_at(moment, action):
    """Do `action` in a child that dies by SIGKILL before its `moment`th change to a directory.

    Returns False if the action had fewer, and so was finished.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of threads, which the child leaves be
        child = os.fork()
    if child == 0:
        changes = itertools.count()

        def hook(event, _):
            if event in ("os.rename", "os.remove", "os.rmdir") and next(changes) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(hook)
            action()
            os._exit(0)
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0
