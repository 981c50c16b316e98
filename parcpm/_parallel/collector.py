"""Holds Python's collector of cycles back while libraries load or draw.

They make a million objects that all stay, and looking through those takes a sixth of the time.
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
    """For a process of our own: what the block makes is never looked through."""
    with paused():
        yield
        gc.freeze()
