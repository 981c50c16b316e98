"""The state of a run on disk, with enough of its case to refuse to resume another.

A checkpoint is a NumPy archive, whose members carry checksums. The one before it is kept too.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from parcpm._case.setup import Setup, fields_of
from parcpm._errors import InputError
from parcpm._heat.mesh.anchors import ranges_of
from parcpm._output.claim import Claim, flush
from parcpm._parallel.faults import on_root
from parcpm._parallel.streaming import is_shared, streamed
from parcpm._parallel.watch import Watch
from parcpm._space.tensor import lying
from parcpm._types import Array, Comm

FORMAT = 2
LATEST = "checkpoint.npz"
PREVIOUS = "checkpoint-previous.npz"
DAMAGED = "checkpoint.damaged"
NAMES = (LATEST, PREVIOUS, DAMAGED)
_SAMPLES = 101
"""The points along each variable at which a Python function is compared on resuming."""
_AFRESH = "leave out --resume to start afresh"


def identify(command: str, setup: Setup, integrator: Mapping[str, str]) -> dict[str, Any]:
    """All that a run's answer depends on, as JSON data.

    `integrator` holds the PETSc options that change the time steps' scheme.
    """
    keys = {
        key: value
        for key, value in _leaves(setup.tables)
        if key == "solver.tolerance"
        or not (key.startswith("solver.") or key == "inverse.max_iterations")
    }
    variants = dict(integrator)
    if "-ts_type" in variants:  # where release 0.1.0 has it; it recorded no other option
        keys["-ts_type"] = variants.pop("-ts_type")
    identity = {
        "command": command,
        "keys": keys,
        "integrator": variants,
        "checksums": {**setup.checksums, **_function_checksums(setup)},
    }
    return json.loads(json.dumps(identity, default=str))


def _function_checksums(setup: Setup) -> dict[str, str]:
    """Checksums of the values that the case's Python functions have on a lattice.

    A function's code does not show the data and the other functions that it uses.
    """
    fields = fields_of(setup.material, setup.experiments)
    functions = {field.label: field for field in fields if field.opaque}  # k may be k11 and k22
    line, (across, up) = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, setup.mesh.picture
    lattice = {"t": setup.time.end * line[:, None, None], "x": across.at(line[None])}
    lattice["y"] = up.at(line[:, None])
    if setup.mesh.shape == "block":
        ranges = ranges_of(setup, setup.constants)
        lattice = {v: lying(v, each.at(line), setup.mesh.space) for v, each in ranges.items()}
    return {
        f"the function {label.removeprefix(f'{setup.origin}: ')}": hashlib.sha256(
            np.asarray(field({**setup.constants, **lattice}), np.float32).tobytes()
        ).hexdigest()
        for label, field in functions.items()
    }


class Checkpoints:
    """The checkpoints of one run. Only rank 0 uses its `claim`, and acquires it to write."""

    def __init__(
        self,
        claim: Claim,
        identity: Mapping[str, Any],
        comm: Comm,
        watch: Watch,
        *,
        resume: bool,
    ) -> None:
        self._claim = claim
        self._identity = identity
        self._comm = comm
        self._watch = watch
        self._resume = resume
        self.saved = False
        """Whether the folder has a checkpoint that this run wrote or resumed from."""

    def load(self) -> dict[str, Array] | None:
        """The state to go on from; None if the run starts afresh. Collective."""
        if not self._resume:
            return None
        state = on_root(self._comm, self._load)
        self.saved = state is not None
        return state

    def write(self, state: Mapping[str, Array]) -> None:
        """Store rank 0's `state`. The last checkpoint survives a failure. Collective."""
        on_root(self._comm, lambda: self._write(state))
        self.saved = True

    def ask_for_folder(self) -> None:
        """Raise if the run is to resume from another case's checkpoint, or if the folder is in
        use. For rank 0 alone."""
        if self._resume:
            self._newest()
        self._claim.ask()

    def _newest(self) -> tuple[Path | None, dict[str, Array] | None, list[Path]]:
        """The newest sound checkpoint, its state, and the damaged ones before it."""
        damaged: list[Path] = []
        for path in (self._claim.folder / LATEST, self._claim.folder / PREVIOUS):
            with contextlib.suppress(FileNotFoundError):
                if content := _read(path):
                    _refuse_changes(path, content[0], self._identity)
                    return path, content[1], damaged
                damaged.append(path)
        return None, None, damaged

    def _load(self) -> dict[str, Array] | None:
        claim, (path, state, damaged) = self._claim, self._newest()
        for each in damaged:
            claim.acquire()
            with claim.writing():
                claim.retire(each.name, DAMAGED)
            self._watch.say(f"warning: {each} is damaged; it is set aside as {DAMAGED}")
        afresh = f"no checkpoint to resume from in {claim.folder}: starting afresh"
        self._watch.say(f"resuming from {path}" if path else afresh)
        return state

    def _write(self, state: Mapping[str, Array]) -> None:
        claim = self._claim
        header = {"format": FORMAT, "identity": self._identity, "names": list(state)}
        members: dict[str, Any] = {f"state/{name}": value for name, value in state.items()}
        members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        claim.acquire()
        new = claim.scratch / LATEST
        with claim.writing():
            with zipfile.ZipFile(new, "w") as archive:  # np.savez leaves it open on a full disk
                for name, values in members.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _write_array(member, np.asarray(values))
            flush(new)
            # An earlier run's checkpoint must not become the one to fall back on.
            if self.saved:
                claim.retire(LATEST, PREVIOUS)
            else:
                claim.retire(PREVIOUS)
            new.replace(claim.folder / LATEST)
            flush(claim.folder)


def _write_array(member: IO[bytes], values: Array) -> None:
    if not is_shared(values):
        np.lib.format.write_array(member, values, allow_pickle=False)
        return
    header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
    np.lib.format.write_array_header_1_0(member, header)
    for piece in streamed(values):
        member.write(values[piece].tobytes())


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Array]] | None:
    """A checkpoint's identity and state; None if the file is damaged."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    return None
            file.seek(0)
            with np.load(file, allow_pickle=False) as members:
                header = json.loads(members["header"].tobytes())
                if header["format"] in range(1, FORMAT + 1):
                    state = {name: members[f"state/{name}"] for name in header["names"]}
                    return header["identity"], state
        except MemoryError:
            raise
        except Exception:  # damage can raise nearly anything from zipfile, zlib and NumPy
            return None
    raise InputError(
        f"{path}: is of checkpoint format {header['format']}, and this parcpm reads up to "
        f"{FORMAT}. Resume with the release that wrote it, or {_AFRESH}"
    )


def _refuse_changes(path: Path, then: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    if then["command"] != now["command"]:
        raise InputError(
            f"{path}: cannot resume: it is from `parcpm {then['command']}`, not from "
            f"`parcpm {now['command']}`. Name another folder, or {_AFRESH}"
        )
    old, new = (each["keys"] | each.get("integrator", now["integrator"]) for each in (then, now))
    changes = [
        f"{key} was {_show(old.get(key))} and is now {_show(new.get(key))}"
        for key in old | new
        if old.get(key) != new.get(key)
    ] + [
        f"the data in {name} have changed"
        for name, checksum in now["checksums"].items()
        if then["checksums"].get(name, checksum) != checksum
    ]
    if changes:
        more = f"; and {len(changes) - 5} more" if len(changes) > 5 else ""
        raise InputError(
            f"{path}: cannot resume: {'; '.join(changes[:5])}{more}. Undo the change, or {_AFRESH}"
        )


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested tables, under their dotted keys."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _leaves(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        for number, inner in enumerate(value, 1):
            yield from _leaves(inner, f"{key}[{number}]")
    else:
        yield key, value


def _show(value: Any) -> str:
    text = "left out" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else f"{text[:38]} ... {text[-38:]}"
