"""Pauses Python's garbage collector while libraries load or draw.

They make a million objects that all stay alive, and scanning those takes a sixth of the time.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def starting_up() -> Iterator[None]:
    """In parcpm's own process, pause the collector and exempt all objects from later scans."""
    with paused():
        yield
        gc.freeze()
