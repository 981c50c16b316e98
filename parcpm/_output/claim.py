"""One writer to a folder, by renaming alone: file locks fail on many cluster file systems.

A writer prepares each file in a directory of its own and renames it into the folder. It holds the
folder while that directory is `.claim/TOKEN`. Renaming a directory onto one that is not empty
fails, so there is one holder. To take the folder over is to move the holder's directory away,
after which none of its renames can succeed, even if it is still running on another node.
"""

import contextlib
import errno
import hashlib
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from parcpm._errors import InputError, SolverError

HELD = ".claim"
WAITING = ".staging-"
PATIENCE = 5.0
"""Seconds to wait for a holder that may be alive: it may be about to finish, or dying."""


class Claim:
    """A private directory inside `folder`, removed on leaving, that can come to hold the folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        pid = os.getpid()
        self._token = f"{_machine()}-{pid}-{_birth(pid)}-{os.urandom(4).hex()}"
        self._waiting = self.folder / (WAITING + self._token)
        self.scratch = self._waiting / self._token
        """Where files are prepared. It moves when the folder is acquired."""

    def __enter__(self) -> "Claim":
        try:
            self._made = [path for path in (self.folder, *self.folder.parents) if not path.exists()]
            self.scratch.mkdir(parents=True)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
                raise _cannot_write(self.folder, error) from None
            raise InputError(
                f"{self.folder}: cannot be the output folder ({error.strerror}). "
                "Name a folder that you can write to"
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        shutil.rmtree(self._waiting, ignore_errors=True)
        for directory in (self.folder / HELD, *self._made):
            with contextlib.suppress(OSError):  # one that is not empty stays
                directory.rmdir()

    def acquire(self) -> None:
        """Become the holder. Only a process known to be alive on this machine can prevent it."""
        held = self.folder / HELD
        first_seen: dict[str, float] = {}
        with self.writing():
            while not _rename_unless_taken(self._waiting, held):
                with contextlib.suppress(FileNotFoundError):  # the holder has just left
                    for holder in os.listdir(held):
                        since = first_seen.setdefault(holder, time.monotonic())
                        self._contest(held / holder, time.monotonic() - since)
        self.scratch = held / self._token
        for left in self.folder.glob(WAITING + "*"):
            if _alive(left.name.removeprefix(WAITING)) is False:
                shutil.rmtree(left, ignore_errors=True)

    def _contest(self, holder: Path, waited: float) -> None:
        alive = _alive(holder.name)
        if alive is not False and waited < PATIENCE:
            time.sleep(0.02)
        elif alive:
            raise InputError(
                f"{self.folder}: another run (process {holder.name.split('-')[1]}) is writing to "
                "this folder. Wait for it to end, or name another folder"
            )
        else:
            shutil.rmtree(holder.rename(self._waiting / holder.name), ignore_errors=True)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Explain a write that fails: the folder was taken over, or the disk is full."""
        try:
            yield
        except OSError as error:
            if not self.scratch.exists():
                raise SolverError(
                    f"{self.folder}: another run has taken this folder over, or it was removed, "
                    "so this run stops. Give each run a folder of its own"
                ) from None
            raise _cannot_write(self.folder, error) from None

    def retire(self, name: str, new_name: str | None = None) -> None:
        """Remove or rename a file of the folder, if it is there, as only the holder can."""
        passing = self.scratch / "retired"
        self.scratch.stat()
        with contextlib.suppress(FileNotFoundError):
            (self.folder / name).replace(passing)
            if new_name:
                passing.replace(self.folder / new_name)
            else:
                passing.unlink()


def flush(path: Path) -> None:
    """Force a file, or a directory's list of names, onto the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
            raise
    finally:
        os.close(descriptor)


def _cannot_write(folder: Path, error: OSError) -> SolverError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return SolverError(f"{folder}: cannot write ({cause}). What the folder held before is intact")


def _rename_unless_taken(source: Path, target: Path) -> bool:
    try:
        source.rename(target)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        with contextlib.suppress(OSError):  # some file systems won't replace even an empty one
            target.rmdir()
        return False
    return True


def _machine() -> str:
    """The same text in all processes whose ids mean the same, and empty if that is unknown."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""
    return hashlib.sha256(f"{boot}{namespace}".encode()).hexdigest()[:12]


def _birth(pid: int) -> str:
    """When a process started, which tells it from a later one with its id. Empty if it ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return ""
    return fields[19] if fields and fields[0] not in "ZX" else ""


def _alive(token: str) -> bool | None:
    """Whether a token's process is running; None if that cannot be seen from here."""
    match token.split("-"):
        case [machine, pid, birth, _] if machine and machine == _machine() and pid.isdecimal():
            return _birth(int(pid)) == birth
    return None
