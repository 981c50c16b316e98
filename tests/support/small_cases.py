"""A small valid case for tests to vary."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from parcpm import InputError
from parcpm._case.load import build_case

quick = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

TABLES = {
    "constants": {"power": 2.0},
    "mesh": {"size": [2.0, 1.0], "n": 6},
    "time": {"end": 10.0, "steps": 5},
    "material": {"k11": 1.0, "k22": 2.0},
    "experiment": {"initial": 0, "source": "power*x", "noise": 0.1},
}


def build(overrides=None, folder=".", **options):
    return build_case(TABLES, folder, overrides=overrides or {}, **options)


def with_experiment(folder=".", **keys):
    return build({f"experiment.{key}": value for key, value in keys.items()}, folder)


def refusal(function, *arguments, **keywords):
    """The message with which a call is refused."""
    with pytest.raises(InputError) as caught:
        function(*arguments, **keywords)
    message = str(caught.value)
    assert "\n" not in message and len(message) < 900
    return message


def sample(field, x=(0.5,), y=(0.5,), t=0.0, **constants):
    x, y = np.array(x, float)[None, :], np.array(y, float)[:, None]
    return np.broadcast_to(field({"t": t, "x": x, "y": y, **constants}), (y.size, x.size))
