"""The case as a script sees it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parcpm._case.document import overridden
from parcpm._case.ledger import Ledger
from parcpm._case.load import build_case, read_tables
from parcpm._case.setup import Setup


class Case:
    """A checked case, with its data read. It does not change; `replace` makes another.

    Parameters
    ----------
    **tables : dict
        The tables of a case file. A field may also be an array ``[y, x]`` on Chebyshev nodes, or
        a function whose parameters are named from t, x, y and the constants. ``sensors`` may be
        rows of (x, y) or a dict of them, ``readings`` a pair ``(t, values[time, sensor])``, and the
        ``files`` of ``frames`` an array ``[time, row, column]``. Paths are relative to the working
        directory.

    Raises
    ------
    InputError
        If a key, a value or a data file is wrong.
    """

    def __init__(self, **tables: Any) -> None:
        self._build(tables, {}, Path.cwd(), "case", None)

    @staticmethod
    def _named(tables: Mapping[str, Any], origin: str) -> "Case":
        """A case that messages call `origin`."""
        return Case.__new__(Case)._build(tables, {}, Path.cwd(), origin, None)

    def _build(
        self,
        tables: Mapping[str, Any],
        overrides: Mapping[str, Any],
        folder: Path,
        origin: str,
        file: Path | None,
    ) -> "Case":
        self._setup = build_case(
            tables, folder, origin, overrides=overrides, readings="if present", file=file
        )
        self._tables = overridden(tables, overrides, Ledger(folder), origin)
        self._file = file.resolve() if file else None
        return self

    def replace(self, overrides: Mapping[str, Any]) -> "Case":
        """Make a copy with some keys changed.

        Parameters
        ----------
        overrides : dict
            Dotted keys and their new values, as in ``{"mesh.n": 32}``. None removes a key.

        Returns
        -------
        Case
            The copy, checked anew.
        """
        return self._with_tables(self._tables, overrides)

    def _with_tables(
        self, tables: Mapping[str, Any], overrides: Mapping[str, Any] | None = None
    ) -> "Case":
        """A case of other tables, whose paths are relative to the same folder."""
        folder, origin = self._setup.folder, self._setup.origin
        return Case.__new__(Case)._build(tables, overrides or {}, folder, origin, self._file)

    def _with_readings(self) -> Setup:
        """The setup for an inversion. Readings that were not there at first must be there now."""
        setup = self._setup
        if not setup.lacks_readings:
            return setup
        return build_case(self._tables, setup.folder, setup.origin, file=self._file)

    def __repr__(self) -> str:
        setup = self._setup
        unknowns = f", unknowns {', '.join(setup.inverse.unknowns)}" if setup.inverse else ""
        n, steps = setup.mesh.n or "auto", setup.time.steps or "chosen"
        return f"<Case {setup.origin}: n = {n}, {steps} steps{unknowns}>"


def load(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case file and its data.

    Parameters
    ----------
    path : str or path
        The TOML file. Its readings need not exist yet: `forward` uses none, and `invert` looks
        for them again.
    overrides : dict, optional
        Keys to change, as for `Case.replace`.

    Returns
    -------
    Case
        The checked case.

    Raises
    ------
    InputError
        If a key, a value or a data file is wrong.
    """
    file = Path(path)
    tables = read_tables(file)
    return Case.__new__(Case)._build(tables, overrides or {}, file.parent, str(path), file)
