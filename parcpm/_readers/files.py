"""Finding and decoding data files."""

import codecs
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import suggestion

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def locate(folder: Path, written: str) -> Path:
    """Where a path points from a folder, also if it was typed on Windows."""
    path = folder / os.path.expanduser(written)
    if "\\" in written and not os.path.exists(path):
        return folder / os.path.expanduser(written.replace("\\", "/"))
    return path


def existing(path: Path, label: str) -> Path:
    """The path, if it is a regular file that can be read."""
    prefix = f"{label}: " if label else ""
    if os.path.isfile(path):
        if not os.access(path, os.R_OK):
            raise InputError(f"{prefix}{path} cannot be read; check its permissions")
        return path
    if os.path.exists(path):
        raise InputError(f"{prefix}{path} is not a regular file; give the path of a file")
    advice = "check the path" + (", which is relative to the case file" if label else "")
    if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK):
        hint = suggestion(path.name, os.listdir(path.parent)[:2000])
        advice = hint if hint.endswith("?") else advice
    raise InputError(f"{prefix}no such file: {str(path)[:300]!r}; {advice}")


def check_size(path: Path, limit: int) -> None:
    if (size := path.stat().st_size) > limit:
        raise InputError(
            f"{path}: the file has {size / limits.MIB:,.0f} MiB and the limit is "
            f"{limit // limits.MIB} MiB; check that it is the right file, or shorten it"
        )


@contextmanager
def parsing(path: Path, form: str) -> Iterator[None]:
    """Whatever a format's library raises on a damaged file becomes bad input."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path}: cannot be read as {form} ({' '.join(str(error).split())[:200]}); "
            "it may be damaged or cut short, so export it again"
        ) from None


def signature(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(8)


def detect_encoding(path: Path) -> str:
    """By byte-order mark or the zeros of UTF-16; else UTF-8 if valid, else Windows-1252."""
    with path.open("rb") as stream:
        head = stream.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        if b"\0" in head:
            for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
                if 2 * zeros.count(0) > len(zeros) and b"\0\0\0" not in head:
                    return encoding
        if re.search(rb"[\0-\x08]", head.rstrip(b"\0")) or head.startswith(b"\0"):
            raise InputError(f"{path}: this is not a text file; save it as text, in UTF-8")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = stream.read(limits.MIB)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"
