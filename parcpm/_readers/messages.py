"""Pieces of the messages about bad input."""

import difflib
from collections.abc import Iterable
from typing import Any


def shown(value: Any, width: int = 60) -> str:
    """A value as the user would have written it, short and on one line."""
    if isinstance(value, bool):
        return str(value).lower()
    text = " ".join(repr(value).split())
    return text if len(text) <= width else text[: width - 3] + "..."


def listed(words: Iterable[Any], most: int = 12) -> str:
    items = [str(word)[:40] for word in words]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A hint that names the nearest known word, and lists the others if none is close."""
    by_fold = {name.casefold(): name for name in known}
    if not by_fold:
        return "none is defined"
    if near := difflib.get_close_matches(word[:100].casefold(), by_fold, n=1, cutoff=0.6):
        return f"did you mean {by_fold[near[0]]!r}?"
    nearest = difflib.get_close_matches(word[:100].casefold(), by_fold, n=1, cutoff=0)[0]
    return f"the nearest is {by_fold[nearest]!r}; known are {listed(by_fold.values(), 24)}"
