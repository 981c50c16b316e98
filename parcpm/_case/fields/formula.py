"""Formulas as fields. The text goes through the grammar below and never through Python's.

comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} atom [("**" | "^") signed]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NoReturn

from parcpm._case.field import TEMPERATURE, VARIABLES, Factors, Field, written
from parcpm._case.fields.expression import COMPARISONS, UNARY_FUNCTIONS, Graph
from parcpm._case.fields.structure import Structure, Terms, Variables
from parcpm._errors import InputError
from parcpm._readers import limits
from parcpm._readers.messages import shown, suggestion
from parcpm._space.tensor import DEPTH
from parcpm._types import Scalars

NAME = r"[^\W\d]\w*"

_MOST_PARTS = 4000
"""The most edges, and the most peaks, that are examined in one formula."""
_ARITY = dict.fromkeys(UNARY_FUNCTIONS, 1) | {"atan2": 2, "min": 2, "max": 2, "where": 3}
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_TYPESET = str.maketrans("\u2212\u00d7\u00b7", "-**")
_ADVICE = {
    ",": "a decimal mark is a point",
    "=": "a formula is a right-hand side alone, and equality is ==",
    "&": "multiply comparisons to require both",
    "and": "multiply comparisons to require both",
    "|": "take the max of comparisons to require either",
    "or": "take the max of comparisons to require either",
    "if": "write where(condition, a, b)",
    "\u00b0": "angles are in radians, as in 30*pi/180",
}


def check_name(name: str, label: str) -> None:
    """Check the name of a constant or a function. The label is that of its table."""
    if name in (*VARIABLES, "pi"):
        raise InputError(f"{label}.{name}: formulas use this name; choose another")
    if not re.fullmatch(NAME, name):
        raise InputError(
            f"{label}: {shown(name)} cannot stand in a formula; "
            "use letters, digits and _, with a letter first"
        )


class _Expression(Field):
    """The field that one node of an expression graph computes."""

    def __init__(self, graph: Graph, root: int, label: str, functions: Variables) -> None:
        self._graph, self._root, self.label, self._functions = graph, root, label, functions
        self._factored: dict[frozenset[str], Factors] = {}
        self._evaluate = graph.compile(root)
        self._slopes: dict[str, Field] = {}
        self._blends: dict[bool, Field] = {}
        self.names = frozenset(filter(None, map(graph.bare_name, graph.needed(root))))

    def __call__(self, values: Mapping[str, Scalars]) -> Scalars:
        return self._evaluate(values)

    def _part(self, node: int) -> Field:
        if node == self._root:
            return self
        return _Expression(self._graph, node, self.label, self._functions)

    def derivative(self, name: str, values: Mapping[str, Scalars]) -> Scalars:
        return self.slope(name)(values) if name in self.names else 0.0

    def slope(self, variable: str) -> Field:
        if variable not in self._slopes:
            self._slopes[variable] = self._part(self._graph.derivative(self._root, variable))
        return self._slopes[variable]

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._graph, self._root, self._functions)

    @cached_property
    def _levels(self) -> list[Field]:
        return list(map(self._part, self._structure.levels()[:_MOST_PARTS]))

    @cached_property
    def _peaks(self) -> list[Field]:
        return list(map(self._part, self._structure.peaks()[:_MOST_PARTS]))

    def _factors(self, terms: Terms) -> Factors:
        def factor(node: int) -> Field | None:
            return None if self._graph.value(node) == 1 else self._part(node)

        return [(factor(first), factor(second)) for first, second in terms]

    @cached_property
    def _terms(self) -> Factors:
        return self._factors(self._structure.terms())

    def levels(self) -> Sequence[Field]:
        return self._levels

    def peaks(self) -> Sequence[Field]:
        return self._peaks

    def divisors(self) -> Sequence[Field]:
        return list(map(self._part, self._structure.divisors()[:_MOST_PARTS]))

    def compared(self) -> frozenset[str]:
        return self._structure.compared()

    def terms(self) -> Factors:
        return self._terms

    def factored(self, names: Collection[str]) -> Factors:
        if (names := self.names.intersection(names)) not in self._factored:
            self._factored[names] = self._factors(self._structure.factored(names))
        return self._factored[names]

    def blended(self, straight: bool = False) -> Field:
        if straight not in self._blends:
            self._blends[straight] = self._part(self._structure.blended(straight))
        return self._blends[straight]


class Formula(_Expression):
    """Of the `known` names, some may be `functions`, whose values it takes like constants'."""

    def __init__(
        self, text: str, label: str, known: Collection[str], functions: Variables | None = None
    ) -> None:
        parser = _Parser(text, label, known)
        super().__init__(parser.graph, parser.parse(), label, functions or {})
        self._text = text
        bare_name = self._graph.bare_name(self._root)
        self.bare_name = None if bare_name in (*VARIABLES, TEMPERATURE) else bare_name

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self._text, self.label, self.names, self._functions)


class _Parser:
    def __init__(self, text: str, label: str, known: Collection[str]) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(
                f"{label}: the formula has {len(text):,} characters and the limit is "
                f"{limits.FORMULA_LENGTH:,}; give the values as a table, {{ file = ... }}"
            )
        self.graph = Graph()
        self._text, self._label, self._known = text, label, known
        self._tokens = _TOKEN.finditer(text.translate(_TYPESET))
        self._depth = 0
        self._token = ""
        self._advance()

    def parse(self) -> int:
        root = self._comparison()
        if self._token:
            self._unexpected("an operator")
        return root

    def _advance(self) -> str:
        passed, match = self._token, next(self._tokens, None)
        self._token = match.group() if match else ""
        self._kind = match.lastgroup if match else None
        self._position = match.start() if match else len(self._text)
        return passed

    def _fail(self, cause: str, position: int) -> NoReturn:
        around = " ".join(self._text[max(position - 25, 0) : position + 25].split())
        raise InputError(f"{self._label}: at character {position + 1}, near {around!r}: {cause}")

    def _unexpected(self, wanted: str) -> NoReturn:
        found = repr(self._token[:40]) if self._token else "the end of the formula"
        advice = "a formula holds only numbers, names, + - * / ** ^, comparisons and functions"
        if self._kind in ("name", "number") or self._token == "(":
            advice = "write * for a product, and leave out units"
        elif self._token in ("", ")"):
            advice = "check that every operator has its operands and the brackets pair up"
        advice = _ADVICE.get(self._token, advice)
        self._fail(f"expected {wanted} but found {found}; {advice}", self._position)

    def _comparison(self) -> int:
        left = self._sum()
        conditions = []
        while self._token in COMPARISONS:
            symbol, right = self._advance(), self._sum()
            conditions.append(self.graph.apply(symbol, left, right))
            left = right
        return reduce(partial(self.graph.apply, "*"), conditions) if conditions else left

    def _sum(self) -> int:
        node = self._product()
        while self._token in ("+", "-"):
            node = self.graph.apply(self._advance(), node, self._product())
        return node

    def _product(self) -> int:
        node = self._signed()
        while self._token in ("*", "/"):
            node = self.graph.apply(self._advance(), node, self._signed())
        return node

    def _signed(self) -> int:
        if self._depth > limits.FORMULA_NESTING:
            self._fail(
                f"brackets and powers nest more than {limits.FORMULA_NESTING} deep; expand them",
                self._position,
            )
        self._depth += 1
        negative = False
        while self._token in ("+", "-"):
            negative ^= self._advance() == "-"
        node = self._atom()
        if self._token in ("**", "^"):
            self._advance()
            node = self.graph.apply("**", node, self._signed())
        self._depth -= 1
        return self.graph.apply("negative", node) if negative else node

    def _atom(self) -> int:
        position = self._position
        if self._kind == "number":
            if math.isinf(value := float(self._advance())):
                self._fail("the number is too large; choose other units", position)
            return self.graph.number(value)
        if self._kind == "name":
            name = self._advance()
            return self._call(name, position) if self._token == "(" else self._name(name, position)
        if self._token != "(":
            self._unexpected("a number, a name or '('")
        self._advance()
        node = self._comparison()
        self._close()
        return node

    def _close(self) -> None:
        if self._token != ")":
            self._unexpected("an operator or ')'")
        self._advance()

    def _name(self, name: str, position: int) -> int:
        if name in self._known:
            return self.graph.name(name)
        for variable in (
            v for v in (TEMPERATURE, DEPTH) if name == written(v) and v in self._known
        ):
            return self.graph.name(variable)
        if name in ("pi", "\u03c0"):
            return self.graph.number(math.pi)
        if name in _ARITY:
            self._fail(f"{name} is a function; write {name}(...)", position)
        if name.casefold() in ("temp", "temperature") or name == "T":
            cause = "write T for" if TEMPERATURE in self._known else "this cannot depend on"
            self._fail(f"{cause} the temperature; or define {name} under [constants]", position)
        if name == "z" and TEMPERATURE in self._known:
            cause = (
                'z is the depth of mesh.shape = "block"; set that, or define z under [constants]'
            )
            self._fail(cause, position)
        if not self._known:
            self._fail(f"{name[:40]!r} cannot be used here; write numbers and pi only", position)
        hint = suggestion(name, [*map(written, self._known), "pi"])
        self._fail(f"unknown name {name[:40]!r} ({hint}); define it under [constants]", position)

    def _call(self, name: str, position: int) -> int:
        if name not in _ARITY:
            product = name in self._known or name == "pi"
            hint = f"write {name}*(...) for a product, or else {name} alone"
            hint = hint if product else suggestion(name, _ARITY)
            self._fail(f"unknown function {name[:40]!r}; {hint}", position)
        arguments: list[int] = []
        while not arguments or self._token == ",":
            self._advance()
            arguments.append(self._comparison())
        self._close()
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(partial(self.graph.apply, name), arguments)
        if len(arguments) != _ARITY[name]:
            self._fail(
                f"{name} takes {_ARITY[name]} argument(s), not {len(arguments)}; "
                "commas separate them, and a decimal mark is a point",
                position,
            )
        return self.graph.apply(name, *arguments)
