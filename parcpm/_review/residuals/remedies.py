"""The lines of a case that allow for a suspect."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain, count
from typing import Any, NamedTuple

from parcpm._case.document import has_stand_ins
from parcpm._case.setup import PROPERTIES, Setup
from parcpm._readers.options import as_list


class Remedy(NamedTuple):
    finding: str
    action: str
    lines: tuple[str, ...] = ()
    """Each is `table.key = value`, as `--set` takes it; none if the case cannot be rewritten."""
    oddity: float = 1.0
    """How many times larger than is usual the cause would be, and at least 1."""


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _written(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = (key if key.isascii() and key.isidentifier() else _written(key) for key in value)
        return f"{{ {', '.join(map('{} = {}'.format, keys, map(_written, value.values())))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _term(value: str | float) -> str:
    is_bare = not isinstance(value, str) or value.isidentifier()
    return str(value) if is_bare else f"({' '.join(str(value).split())})"


def times(value: Any, factor: str) -> Any:
    """A field as the case writes it, times a formula; None if that cannot be written."""
    if isinstance(value, dict) and not value.get("offset"):
        return value | {"scale": times(value["scale"], factor) if "scale" in value else factor}
    if isinstance(value, str | float | int) and not has_stand_ins(value):
        return f"{_term(value)}*{_term(factor)}"
    return None


def plus(value: Any, name: str) -> str | None:
    """Likewise, plus a constant."""
    if isinstance(value, str | float | int | None) and not has_stand_ins(value):
        return f"{_term(value)} + {name}" if value else name
    return None


@dataclass(frozen=True)
class Editor:
    """Rewrites the case for one of its experiments."""

    setup: Setup
    number: int

    @property
    def table(self) -> Mapping[str, Any]:
        return as_list(self.setup.tables["experiment"])[self.number]

    @property
    def key(self) -> str:
        return self.setup.key_of(self.number)

    def fresh(self, name: str, shared: bool = False) -> str:
        """A name for a new constant. Each experiment has its own, unless it is `shared`."""
        setup = self.setup
        name += f"_{self.number + 1}" * (len(setup.experiments) > 1 and not shared)
        taken = {*setup.constants, *setup.functions, *PROPERTIES}
        return next(n for n in chain([name], (f"{name}{n}" for n in count(2))) if n not in taken)

    def lines(self, changes: Mapping[str, Any], unknowns: Mapping[str, float]) -> tuple[str, ...]:
        """For changes by dotted key, and more unknowns with their first guesses. A key that starts
        with a dot is the experiment's."""
        assert self.setup.inverse
        if any(value is None or has_stand_ins(value) for value in changes.values()):
            return ()
        keys = {f"constants.{name}": rounded(value, 3) for name, value in unknowns.items()}
        keys |= {self.key * key.startswith(".") + key: value for key, value in changes.items()}
        listed = {"inverse.unknowns": [*self.setup.inverse.unknowns, *unknowns]} if unknowns else {}
        return tuple(f"{key} = {_written(value)}" for key, value in {**keys, **listed}.items())
