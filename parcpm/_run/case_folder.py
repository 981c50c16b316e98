"""A folder with a case that parcpm has made, and with all the files that the case needs."""

import hashlib
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from parcpm._case.document import Tables, has_stand_ins, to_toml
from parcpm._case.setup import Setup
from parcpm._errors import InputError
from parcpm._output.design import PICTURE
from parcpm._output.folder import publish
from parcpm._readers.files import locate
from parcpm._readers.options import as_list

DATA_KEYS = ("sensors", "readings", "frames", "times")


def write_case(
    setup: Setup, folder: Path, fill: Callable[[Path], Tables], preface: str = ""
) -> Path:
    """Write the tables that `fill` gives, and the data that it puts into a directory. `preface` is
    a comment for the top of the case. For one rank."""
    with publish(folder, setup.inputs) as staging:
        tables = fill(staging)
        fields = [tables.get(name) for name in ("functions", "material", "experiment", "truth")]
        _carry_files(fields, setup.folder, staging, {})
        _write_case(preface + to_toml(tables), staging, folder)
    return folder / "case.toml"


def refuse_python_fields(setup: Setup) -> None:
    """A case file cannot hold the functions and arrays that a case in Python may have."""
    kept = [setup.tables.get(name) for name in ("functions", "material", "truth")] + [
        {key: value for key, value in table.items() if key not in DATA_KEYS}
        for table in as_list(setup.tables["experiment"])
    ]
    if has_stand_ins(kept):
        raise InputError(
            f"{setup.origin}: a field is a Python function or an array, which a case file cannot "
            "hold. Leave out the folder, or give the field as a formula or a file"
        )


def _stamp(case: bytes, data: Iterable[Path]) -> bytes:
    digest = hashlib.sha256(case)
    for path in data:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return f"by parcpm. Checksum of case and data: {digest.hexdigest()[:16]}".encode()


def _write_case(text: str, staging: Path, folder: Path) -> None:
    """An earlier case of ours may be replaced, which its first line proves; nothing else may."""
    names = sorted(path.name for path in staging.iterdir() if path.name != PICTURE)
    case = folder / "case.toml"
    data = [folder / name for name in names if (folder / name).is_file()]
    if data or case.is_file():
        stamp, _, old = (case.read_bytes() if case.is_file() else b"").partition(b"\n")
        if not stamp.endswith(_stamp(old, data)):
            raise InputError(
                f"{folder}: holds a case or data that parcpm did not write, or that were changed "
                "since, and they would be replaced. Name another folder, or remove them"
            )
    stamp = _stamp(text.encode(), (staging / name for name in names))
    (staging / "case.toml").write_bytes(b"# Written " + stamp + b"\n" + text.encode())


def _carry_files(value: Any, source: Path, folder: Path, names: dict[str, str]) -> None:
    """Copy the tables that fields refer to, so that the new case stands alone."""
    if isinstance(value, dict) and isinstance(written := value.get("file"), str):
        if written not in names:
            path = locate(source, written)
            names[written] = f"input-{len(names) + 1}-{path.name}"
            if path.is_dir():
                path, names[written] = path / "result.h5", names[written] + ".h5"
            shutil.copyfile(path, folder / names[written])
        value["file"] = names[written]
    for inner in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        _carry_files(inner, source, folder, names)
