"""One writer to a folder, by renaming alone: file locks fail on many cluster file systems.

A writer prepares each file in a directory of its own and renames it into the folder. It holds the
folder while that directory is `.claim/TOKEN`. Renaming a directory onto one that is not empty
fails, so there is one holder. To take the folder over is to move the holder's directory away,
after which none of its renames can succeed, even if it is still running on another node.

A holder rewrites a small file twice a second, its heartbeat, which shows other nodes that it is
alive. Only a holder that is dead or silent loses the folder.
"""

import contextlib
import errno
import hashlib
import os
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from parcpm._errors import InputError, SolverError

HELD = ".claim"
WAITING = ".staging-"
PATIENCE = 5.0
"""Seconds to wait for a holder that may be alive: it may be about to finish, or dying."""
HEARTBEAT = ".heartbeat"
BEATS_IN_PATIENCE = 10


class Claim:
    """A private directory inside `folder`, removed on leaving, that can come to hold the folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        pid = os.getpid()
        self._token = f"{_machine()}-{pid}-{_birth(pid)}-{os.urandom(4).hex()}"
        self._waiting = self.folder / (WAITING + self._token)
        self.scratch = self._waiting / self._token
        """Where files are prepared. It moves when the folder is acquired."""
        self._heart: threading.Thread | None = None
        self._leaving = threading.Event()
        self._heard: dict[str, tuple[bytes, float]] = {}
        """For each holder met: its last heartbeat, and when that was first seen."""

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
        self._leaving.set()
        if self._heart:
            self._heart.join()
        shutil.rmtree(self.scratch, ignore_errors=True)
        shutil.rmtree(self._waiting, ignore_errors=True)
        for directory in (self.folder / HELD, *self._made):
            with contextlib.suppress(OSError):  # one that is not empty stays
                directory.rmdir()

    def ask(self) -> None:
        """Hold the folder if that can harm no one. Raises InputError if its holder is alive.

        A silent holder on another node keeps the folder: it may only be busy.
        """
        self._enter(evict=False)

    def acquire(self) -> None:
        """Hold the folder, also against a silent holder. Call it when about to write."""
        self._enter(evict=True)

    def _enter(self, evict: bool) -> None:
        if self._heart:
            return
        held = self.folder / HELD
        met: dict[str, float] = {}
        with self.writing():
            while not _rename_unless_taken(self._waiting, held):
                with contextlib.suppress(FileNotFoundError):  # the holder has just left
                    for name in os.listdir(held):
                        state = self._state(held / name, met.setdefault(name, time.monotonic()))
                        if state == "undecided":
                            time.sleep(0.02)
                        elif state == "dead" or evict:
                            evicted = (held / name).rename(self._waiting / name)
                            shutil.rmtree(evicted, ignore_errors=True)
                        else:
                            return
        self.scratch = held / self._token
        heart = threading.Thread(target=self._beat, daemon=True)
        heart.start()
        self._heart = heart
        for left in self.folder.glob(WAITING + "*"):
            if _alive(left.name.removeprefix(WAITING)) is False:
                shutil.rmtree(left, ignore_errors=True)

    def _state(self, holder: Path, met: float) -> Literal["dead", "silent", "undecided"]:
        """Judge a holder that was first met at that time. Raises if it is alive and stays."""
        alive, now = _alive(holder.name), time.monotonic()
        if alive is False:
            return "dead"
        if alive is None:
            beat = _heartbeat(holder)
            before, since = self._heard.setdefault(holder.name, (beat, now))
            if alive := beat != before:
                self._heard[holder.name] = beat, now
            elif now - since >= PATIENCE:
                return "silent"
        if alive and now - met >= PATIENCE:
            machine, process = holder.name.split("-")[:2]
            raise InputError(
                f"{self.folder}: another run (process {process}"
                f"{' on another node' * (machine != _machine())}) is writing to this folder. "
                "Wait for it to end, or name another folder"
            )
        return "undecided"

    def _beat(self) -> None:
        while not self._leaving.wait(PATIENCE / BEATS_IN_PATIENCE):
            # A lost folder or a full disk shows at the run's next write.
            with contextlib.suppress(OSError):
                (self.scratch / HEARTBEAT).write_text(str(time.monotonic_ns()))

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


def _heartbeat(holder: Path) -> bytes:
    """Opening the file makes a network file system ask its server. Its date may be cached."""
    try:
        return (holder / HEARTBEAT).read_bytes()
    except OSError:
        return b""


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
