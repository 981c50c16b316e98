"""A check for damage in a MATLAB file of format 5 to 7, since a wrong tag crashes SciPy.

Each element is a tag, with its type and length, and then its bytes. An array is an element that
holds others: its flags, its shape, its name and its contents.
"""

import zlib
from typing import BinaryIO, Literal

from parcpm._readers import limits

Order = Literal["little", "big"]

_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_PLAIN_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
"""How many elements an array of real values holds, by its class: text, sparse, and numbers."""
_IS_COMPLEX = 0x800


def check_tags(stream: BinaryIO, size: int) -> None:
    """Raise ValueError unless the elements fit into each other and their checksums hold."""
    header = stream.read(_HEADER_BYTES)
    if header.startswith(b"MATLAB"):
        _check_elements(stream, size, "little" if header.endswith(b"IM") else "big")


def _check_elements(stream: BinaryIO, end: int, order: Order) -> list[int]:
    """Check the elements from the stream's position to `end`, and return their types."""
    types = []
    while (start := stream.tell() + 8) <= end:
        kind, length = (int.from_bytes(stream.read(4), order) for _ in range(2))
        if kind >> 16:  # a small element, whose bytes are in its tag
            kind, length = kind & 0xFFFF, 0
        if start + length > end or kind not in {*_PLAIN_TYPES, _ARRAY, _COMPRESSED}:
            raise ValueError(f"a wrong tag at byte {start - 8}")
        if kind == _COMPRESSED:
            _check_sum(stream, length)
        elif kind == _ARRAY and length:
            _check_array(stream, start + length, order)
        types.append(kind)
        stream.seek(start + length + (0 if kind == _COMPRESSED else -length % 8))
    return types


def _check_array(stream: BinaryIO, end: int, order: Order) -> None:
    start = stream.tell()
    _, _, flags, _, shape_type, shape_bytes = (
        int.from_bytes(stream.read(4), order) for _ in range(6)
    )
    stream.seek(start)
    types = _check_elements(stream, end, order)
    if not (due := _PLAIN_PARTS.get(flags & 0xFF)):
        return
    is_whole = len(types) == due + bool(flags & _IS_COMPLEX) and set(types) <= _PLAIN_TYPES
    if not is_whole or shape_type >> 16 or shape_bytes < 8:
        raise ValueError(f"an incomplete array at byte {start - 8}")


def _check_sum(stream: BinaryIO, length: int) -> None:
    unpacker, piece = zlib.decompressobj(), limits.MIB // 16
    for done in range(0, length, piece):
        unpacker.decompress(stream.read(min(piece, length - done)))
