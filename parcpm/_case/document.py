"""A case as plain tables: read from TOML or copied from code, then overridden."""

import hashlib
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from parcpm._case import schema
from parcpm._case.ledger import Ledger
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.files import check_size
from parcpm._readers.messages import listed, shown
from parcpm._readers.options import as_list
from parcpm._readers.sources.encodings import detect_encoding

Tables = dict[str, Any]
Overrides = Mapping[str, Any] | Sequence[tuple[str, Any]]
"""Dotted keys and their values. As a list of pairs, it may set a key more than once."""

_FILE_KEYS = ("readings", "sensors")
_SYNTAX_ADVICE = {
    r"[\u201c\u201d\u2018\u2019]": 'use straight quotes, "',
    r"[\u00a0\u200b\u202f\ufeff]": "retype the line: it holds an invisible or no-break space",
    r'"[^"]*\\': "write paths with /, or put them in single quotes",
    r"=\s*[-+]?\d+,\d": "a decimal mark is a point",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "a decimal point needs digits on both sides, as in 0.5",
    r"=\s*[^\s\"'\[{]*[A-DF-Za-df-z*/(]": "put formulas, words and paths in quotes; omit units",
}


def read_toml(path: Path) -> Tables:
    check_size(path, limits.CASE_BYTES)
    try:
        text = path.read_text(detect_encoding(path)).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise InputError(f"{path}: the encoding is not known; save the file as UTF-8") from None
    try:
        return _parse(text, str(path))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:500] if place else ""
        advice = next(
            (advice for sign, advice in _SYNTAX_ADVICE.items() if re.search(sign, line)),
            "write each key once as key = value, with quotes and brackets paired",
        )
        quoted = f" in {shown(line)}" if line else ""
        raise InputError(f"{path}: not valid TOML: {str(error)[:200]}{quoted}; {advice}") from None


def _parse(text: str, label: str) -> Tables:
    too_deep = InputError(f"{label}: tables nest more than {limits.CASE_NESTING} deep")
    # The parser's time and memory grow as the square of a dotted key's length.
    part = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
    if re.search(rf"(?m)(?:^|[\[{{,])(?:{part}){{{limits.CASE_NESTING}}}", text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError(f"{label}: a number has too many digits; shorten it") from None


def parse_override(text: str) -> tuple[str, Any]:
    """Split `table.key=value`. A value that is not TOML stands as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {shown(text)}: write table.key=value, as in --set mesh.n=32")
    try:
        parsed = _parse(f"value = {value}", f"--set {key}")
    except tomllib.TOMLDecodeError:
        return key, value
    return key, parsed["value"] if len(parsed) == 1 else value


def copied(value: Any, origin: str, depth: int = 0) -> Any:
    """A deep copy in TOML's own types, but for arrays and callables. A key set to None goes."""
    if depth > limits.CASE_NESTING:
        raise InputError(f"{origin}: tables nest more than {limits.CASE_NESTING} deep")
    if isinstance(value, Mapping):
        items = ((key, item) for key, item in value.items() if item is not None)
        return {str(key): copied(item, origin, depth + 1) for key, item in items}
    if isinstance(value, list | tuple | range):
        return [copied(item, origin, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        array = value if isinstance(value, np.ndarray) else np.asarray(value)
        if np.ma.isMaskedArray(array) and array.dtype.kind in "iuf":
            array = np.ma.filled(array.astype(float), np.nan)
        if array.ndim <= 1:
            return array.tolist()
        return array if array.ndim > 2 else np.array(array)
    if isinstance(value, int) and abs(value) > 10**308:
        raise InputError(f"{origin}: a number has too many digits; shorten it")
    return value


def overridden(tables: Any, overrides: Overrides, ledger: Ledger, origin: str) -> Tables:
    """A copy with the mesh file inlined and the overrides applied in their order."""
    if not isinstance(tables, Mapping):
        raise InputError(f"{origin}: a case is a mapping of tables, not {shown(tables)}")
    tables = copied(tables, origin)
    for key, value in overrides.items() if isinstance(overrides, Mapping) else overrides:
        if key.startswith("mesh."):
            _inline_mesh(tables, ledger, origin)
        label = f"{origin}: override {key}"
        if key.count(".") >= limits.CASE_NESTING or not all(key.split(".")):
            raise InputError(f"{label[:200]}: write the key as table.key, as in mesh.n")
        for table, rest in _targets(tables, key, label):
            _assign(table, rest.split("."), copied(value, origin), label)
    _inline_mesh(tables, ledger, origin)
    return tables


def _inline_mesh(tables: Tables, ledger: Ledger, origin: str) -> None:
    if isinstance(written := tables.get("mesh"), str):
        path = ledger.find(written, f"{origin}: mesh")
        content = copied(read_toml(path), str(path))
        tables["mesh"] = content["mesh"] if list(content) == ["mesh"] else content
        ledger.protect(path)


def _targets(tables: Tables, key: str, label: str) -> list[tuple[Tables, str]]:
    """The tables that a key changes: one experiment if it is named, else all of them."""
    head, _, rest = key.partition(".")
    if head != "experiment" or not rest:
        return [(tables, key)]
    experiments = as_list(tables.setdefault("experiment", {}))
    experiments = [each for each in experiments if isinstance(each, dict)]
    names = [str(each.get("name", "main")) for each in experiments]
    keys = schema.ExperimentKeys.model_fields
    for name, experiment in zip(names, experiments, strict=True):
        inner = rest.removeprefix(f"{name}.")
        if inner != rest and (inner.split(".")[0] in keys or name not in keys):
            return [(experiment, inner)]
    first, _, inner = rest.partition(".")
    if first not in keys and inner.split(".")[0] in keys:
        raise InputError(f"{label}: no experiment is named {first!r}; there are {listed(names)}")
    return [(experiment, rest) for experiment in experiments]


def _assign(table: Tables, parts: list[str], value: Any, label: str) -> None:
    for part in parts[:-1]:
        if value is None and part not in table:
            return
        inner = table.setdefault(part, {})
        if part in _FILE_KEYS and isinstance(inner, str):
            inner = table[part] = {"file": inner}
        if not isinstance(inner, dict):
            raise InputError(f"{label}: {part} is {shown(inner)}, not a table; set it as a whole")
        table = inner
    if value is None:
        table.pop(parts[-1], None)
    else:
        table[parts[-1]] = value


def recorded(value: Any) -> Any:
    """Tables as TOML can hold them: an array or a callable becomes a text with its checksum."""
    if isinstance(value, dict):
        return {key: recorded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [recorded(item) for item in value]
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(value.dtype.str.encode())
        for part in value:
            digest.update(part.tobytes())
        return f"<array {' x '.join(map(str, value.shape))}, {digest.hexdigest()[:16]}>"
    if callable(value):
        return f"<function, {_fingerprint(value)}>"
    return value


def has_stand_ins(value: Any) -> bool:
    """Whether recorded tables have a text in the place of an array or a callable."""
    if isinstance(value, dict | list):
        return any(map(has_stand_ins, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and value.startswith(("<array ", "<function, "))


def _fingerprint(function: Any) -> str:
    """A checksum of a function's code and of the numbers that it holds or refers to."""
    parts: list[Any] = [getattr(function, "__qualname__", type(function).__qualname__)]
    if code := getattr(function, "__code__", None):
        parts += [code.co_code, *code.co_names, *code.co_consts, *(function.__defaults__ or ())]
        parts += [function.__globals__.get(name) for name in code.co_names]
        parts += [cell.cell_contents for cell in function.__closure__ or ()]
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(part.tobytes())
        elif isinstance(part, str | bytes | int | float):
            digest.update(repr(part).encode())
    return digest.hexdigest()[:16]


def to_toml(tables: Mapping[str, Any]) -> str:
    return tomli_w.dumps(copied(tables, "case"))
