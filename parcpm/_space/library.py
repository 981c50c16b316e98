"""Loads the compiled kernels, in the widest instruction set that this processor runs."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from math import prod
from typing import Any

import numpy as np

from parcpm._errors import InputError
from parcpm._types import Array

VARIANTS = ("portable", "avx2", "avx512")
_TYPES = {"n": ctypes.c_int64, "d": ctypes.c_double, "p": ctypes.c_void_p}
_BYTES: Any = ctypes.c_char * 0
_SIGNATURES = {
    "diffuse": "pnpp",
    "diffuse_panels": "pnpp",
    "filter": "pnpp",
    "into_modes": "pnpp",
    "from_modes": "pnpp",
    "filter_pillars": "pppppnnnpn",
    "diffuse_pillars": "pppppdnpnpnn",
    "ratio_of_pillars": "pppppnnnpnpn",
    "along_x": "ppnpnpn",
    "along_y": "ppnpnpn",
    "conduct_rows": "nnpppn",
    "combine_rows": "nnppdppnp",
    "mixed_terms": "nnnnpppppdp",
    "pack": "npnnp",
    "substitute": "nnppppnppp",
}


@cache
def library() -> Any:
    """The shared library of the C kernels, or None if it is not built."""
    spec = find_spec(f"{__package__}._kernels")
    return ctypes.CDLL(spec.origin) if spec and spec.origin else None


def usable_variants() -> tuple[str, ...]:
    """The variants that can run here, the fastest last."""
    return VARIANTS[: library().instruction_level() + 1] if library() else ()


@cache
def instruction_set() -> str | None:
    """The kernels' variant in use, or None for NumPy. PARCPM_KERNELS overrides the choice."""
    choices = ("numpy", *usable_variants())
    choice = os.environ.get("PARCPM_KERNELS") or choices[-1]
    if choice not in choices:
        raise InputError(f"PARCPM_KERNELS is {choice!r}; set it to one of {', '.join(choices)}")
    return None if choice == "numpy" else choice


def compiled(name: str) -> Callable[..., None] | None:
    variant = instruction_set()
    return _function(name, variant) if variant else None


@cache
def _function(name: str, variant: str) -> Callable[..., None]:
    function = getattr(library(), f"{name}_{variant}")
    function.argtypes = [_TYPES[letter] for letter in _SIGNATURES[name]]
    function.restype = None
    return function


def address(array: Array) -> int:
    """Where a contiguous array of 8-byte items starts. The caller keeps the array alive."""
    flags = array.flags
    if not flags.c_contiguous or array.itemsize != 8:
        raise ValueError("a kernel needs contiguous arrays of 8-byte items")
    # The first way takes a third of the time, which counts on small grids.
    return ctypes.addressof(_BYTES.from_buffer(array)) if flags.writeable else array.ctypes.data


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    size = prod(shape)
    room = np.zeros(size + 7)
    start = -room.ctypes.data // 8 % 8
    return room[start : start + size].reshape(shape)
