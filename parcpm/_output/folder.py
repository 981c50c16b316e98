"""Putting finished files into an output folder, and nothing into it before they are finished."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from parcpm._errors import InputError
from parcpm._output.claim import Claim, flush


@contextlib.contextmanager
def publish(folder: str | os.PathLike[str], protected: Iterable[Path] = ()) -> Iterator[Path]:
    """A directory whose files are moved into `folder` if the block succeeds. For one rank.

    Nothing is moved if one of them would replace a `protected` file. The folder is never taken
    from a run: a single file needs no claim, and several wait for a holder as `Claim.ask` does.
    """
    with Claim(folder) as claim:
        with claim.writing():
            yield claim.scratch
            names = flush_files(claim.scratch)
        refuse_to_replace(claim.folder, names, protected)
        if len(names) > 1:
            claim.ask()
        install(claim, names)


def refuse_to_replace(folder: Path, names: Iterable[str], protected: Iterable[Path]) -> None:
    """Raise unless files with these names can be written without the loss of an input."""
    inputs = [path for path in protected if path.exists()]
    for target in (folder / name for name in names):
        if target.parent != folder and target.parent.is_file():
            raise InputError(
                f"{target.parent}: is a file, but a folder of that name is to be written. "
                "Move it, or name another output folder"
            )
        if target.is_dir():
            raise InputError(
                f"{target}: is a folder, but a file of that name is to be written. "
                "Move it, or name another output folder"
            )
        if target.exists() and any(target.samefile(path) for path in inputs):
            raise InputError(
                f"{target}: is an input of this case, and the output would replace it. "
                "Name another output folder"
            )


def flush_files(directory: Path) -> list[str]:
    """Force the files below a directory onto the disk, and return their relative names."""
    files = sorted(path for path in directory.rglob("*") if path.is_file())
    for path in files:
        flush(path)
    return [str(path.relative_to(directory)) for path in files]


def install(claim: Claim, names: Sequence[str], stale: Iterable[str] = ()) -> None:
    """Move prepared files into a folder that is held, in the order given.

    Old files go before new ones come, so a kill never leaves some of each. The first file alone
    is replaced in one step, and is never missing.
    """
    with claim.writing():
        for name in (*reversed(names[1:]), *stale):
            claim.retire(name)
        for name in names:
            target = claim.folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            (claim.scratch / name).replace(target)
        flush(claim.folder)
