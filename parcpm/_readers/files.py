"""Finding data files, and turning the faults of their parsers into messages."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import suggestion


def locate(folder: Path, written: str) -> Path:
    """Resolve a path against a folder, also if it has the backslashes of Windows."""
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


def past_limit(size: int, limit: int) -> str:
    """Words that give a size and its limit: in MiB, or in bytes if the two are close."""
    if size < limit + limits.MIB:
        return f"{size:,} bytes and the limit is {limit:,} ({limit // limits.MIB} MiB)"
    return f"{size // limits.MIB:,} MiB and the limit is {limit // limits.MIB} MiB"


def check_size(path: Path, limit: int) -> None:
    if (size := path.stat().st_size) > limit:
        raise InputError(
            f"{path}: the file has {past_limit(size, limit)}; "
            "check that it is the right file, or shorten it"
        )


@contextmanager
def parsing(path: Path, form: str) -> Iterator[None]:
    """Turn what a format's library raises on a damaged file into an `InputError`."""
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
