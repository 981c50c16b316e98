"""The format of a data file, from its first bytes. A maker's closed format is refused by name."""

import re
from pathlib import Path
from typing import Literal

from parcpm._errors import InputError

Format = Literal["text", "workbook", "npy", "hdf5", "tiff", "matlab", "tdms"]

_SIGNATURES: dict[Format, tuple[bytes, ...]] = {
    "npy": (b"\x93NUMPY",),
    "hdf5": (b"\x89HDF",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "matlab": (b"MATLAB 5.0 MAT", b"MATLAB 7.0 MAT", b"MATLAB 7.3 MAT"),
    "tdms": (b"TDSm",),
}
_FILM = "export the temperatures from {} as CSV, or as a TIFF, MATLAB or HDF5 stack"
_LOG = "export the readings from {} as CSV"
_CLOSED = [
    (
        rb"FFF\0|CED\0",
        "seq csq fff fcf ats sfmov ptw",
        "a FLIR recording",
        _FILM.format("FLIR's software"),
    ),
    (rb"\xffIRB", "irb", "an InfraTec recording", _FILM.format("IRBIS")),
    (None, "is2 is3", "a Fluke recording", _FILM.format("SmartView")),
    (None, "ravi", "an Optris recording", _FILM.format("PIX Connect")),
    (None, "bmt vmt", "a Testo recording", _FILM.format("IRSoft")),
    (None, "hcc", "a Telops recording", _FILM.format("the camera's software")),
    (rb"\$Common", "gbd", "a Graphtec log", _LOG.format("the logger's software")),
    (rb'"TOB[123]"', "", "a Campbell Scientific binary log", "convert it to TOA5 with CardConvert"),
    (None, "plw picolog", "a PicoLog file", _LOG.format("PicoLog")),
    (None, "hobo dtf", "a HOBO log", _LOG.format("HOBOware")),
    (None, "dxd d7d dxz", "a Dewesoft recording", _LOG.format("DewesoftX")),
    (None, "mem", "a Hioki log", _LOG.format("the logger's software")),
    (rb"TDSh", "tdx", "a part of an NI recording", "name the .tdms file, or export it as TDMS"),
    (None, "ods numbers xlsb", "a spreadsheet of another kind", "save it as plain .xlsx or CSV"),
    (rb"\xd0\xcf\x11\xe0", "", "an old or encrypted workbook", "save it as plain .xlsx or CSV"),
    (
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
        "bmp",
        "an ordinary image, such as PNG or JPEG",
        _FILM.format("the camera's software"),
    ),
    (rb"RIFF....AVI |\0...ftyp", "wmv mkv", "a video", _FILM.format("the camera's software")),
    (rb"\x1f\x8b\x08|7z\xbc\xaf|Rar!\x1a", "", "a compressed file", "unpack it"),
]
"""The formats that are refused: the first bytes, suffixes, description and advice of each."""


def format_of(path: Path) -> Format:
    with path.open("rb") as stream:
        head = stream.read(4096)
    for name, starts in _SIGNATURES.items():
        if head.startswith(starts):
            return name
    suffix = path.suffix.lower()[1:]
    is_binary = not head.startswith((b"\xff\xfe", b"\xfe\xff")) and re.search(rb"[\0-\x08]", head)
    by_suffix = (entry for entry in _CLOSED if is_binary and suffix in entry[1].split())
    by_start = (entry for entry in _CLOSED if entry[0] and re.match(entry[0], head, re.DOTALL))
    if closed := next(by_suffix, None) or next(by_start, None):
        raise InputError(f"{path}: this is {closed[2]}, which parcpm cannot read; {closed[3]}")
    if suffix in ("h5", "hdf5"):
        return "hdf5"
    if head.startswith(b"PK\3\4"):
        return "workbook"
    return "matlab" if is_binary and suffix == "mat" else "text"
