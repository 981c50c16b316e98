"""What a formula's graph shows of its shape: its edges, its peaks and its factors in time."""

from collections.abc import Mapping
from functools import cached_property
from itertools import product

from parcpm._case.field import TEMPERATURE, VARIABLES
from parcpm._case.fields.expression import COMPARISONS, Graph
from parcpm._space.tensor import COORDINATES

_MOST_TERMS, _MOST_NODES = 16, 5000
_SPACE = frozenset(COORDINATES)
_FEATURES = frozenset(["t", "exp", "tanh", "erf", "abs", "min", "max", *COMPARISONS])
Terms = list[tuple[int, int]]
Variables = Mapping[str, tuple[str, ...]]
"""By name, what some functions depend on."""


class Structure:
    """Answers the `Field` methods of the same names for a formula, with nodes of its graph."""

    def __init__(self, graph: Graph, root: int, functions: Variables) -> None:
        self._functions = functions
        self._graph, self._root, self._nodes = graph, root, graph.needed(root)
        self._known_kinds: dict[int, frozenset[str]] = {}

    @cached_property
    def _variables(self) -> dict[int, frozenset[str]]:
        """Which of t, the coordinates and the temperature each node depends on."""
        graph, found = self._graph, dict[int, frozenset[str]]()
        for node in self._nodes:
            name = graph.bare_name(node) or ""
            is_variable = name in (*VARIABLES, TEMPERATURE)
            own = frozenset([name] if is_variable else self._functions.get(name, ()))
            found[node] = own.union(*(found[operand] for operand in graph.operands(node)))
        return found

    def _operations(self, *wanted: str) -> list[tuple[int, ...]]:
        """The operands of the nodes of some kinds that are not constant."""
        graph = self._graph
        nodes = (node for node in self._nodes if graph.operation(node) in wanted)
        return [graph.operands(node) for node in nodes if self._variables[node]]

    def levels(self) -> list[int]:
        pairs = self._operations("<", "<=", ">", ">=", "min", "max")
        levels = [self._graph.apply("-", *pair) for pair in pairs]
        return list(dict.fromkeys(levels + [inner for (inner,) in self._operations("abs")]))

    def peaks(self) -> list[int]:
        """Nodes whose maxima mark narrow features: the arguments of exp, and for each argument of
        tanh or erf, itself, its negative and its negated square."""
        do = self._graph.apply
        fronts = [inner for (inner,) in self._operations("tanh", "erf")]
        peaks = [inner for (inner,) in self._operations("exp")]
        peaks += [do("negative", do("square", front)) for front in fronts]
        peaks += [each for front in fronts for each in (front, do("negative", front))]
        return list(dict.fromkeys(peaks))

    def divisors(self) -> list[int]:
        """Denominators, the bases of negative powers, and the arguments of logarithms."""
        graph, found = self._graph, []
        for node in self._nodes:
            match graph.operation(node), graph.operands(node):
                case ("/", (_, divisor)) | ("log", (divisor,)):
                    found.append(divisor)
                case "**", (base, power) if (graph.value(power) or 0) < 0:
                    found.append(base)
        return list(dict.fromkeys(found))

    def compared(self) -> frozenset[str]:
        graph = self._graph
        conditions = [node for node in self._nodes if graph.operation(node) in COMPARISONS]
        conditions += [graph.operands(n)[0] for n in self._nodes if graph.operation(n) == "where"]
        return frozenset().union(*map(self._kinds, conditions))

    def terms(self) -> Terms:
        return self._products({node for node in self._nodes if self._variables[node] & _SPACE})

    def factored(self, names: frozenset[str]) -> Terms:
        graph, named = self._graph, set[int]()
        for node in self._nodes:
            if graph.bare_name(node) in names or named.intersection(graph.operands(node)):
                named.add(node)
        return [
            (first, second)
            if names.intersection(map(graph.bare_name, graph.needed(second)))
            else (graph.apply("*", first, second), graph.number(1))
            for first, second in self._products(named)
        ]

    def _products(self, late: set[int]) -> Terms:
        """The formula as a sum of pairs of factors, the first of which needs none of the nodes
        `late`. Products of sums are multiplied out as long as the terms are few."""
        graph, one = self._graph, self._graph.number(1)
        if len(self._nodes) > _MOST_NODES:
            return [(one, self._root) if self._root in late else (self._root, one)]
        found: dict[int, Terms] = {}
        for node in self._nodes:
            terms: Terms | None = [(node, one)]
            if (number := graph.value(node)) is not None:
                terms = [(one, node)] if number else []
            if node in late:
                terms = self._expanded(node, [found[operand] for operand in graph.operands(node)])
                terms = terms and self._merged(terms)
            found[node] = [(one, node)] if terms is None or len(terms) > _MOST_TERMS else terms
        return found[self._root]

    def _expanded(self, node: int, parts: list[Terms]) -> Terms | None:
        do, zero = self._graph.apply, self._graph.number(0)
        match self._graph.operation(node), parts:
            case "+", [first, second]:
                return first + second
            case "-" | "negative", [*first, second]:
                return (first[0] if first else []) + [(t, do("negative", s)) for t, s in second]
            case "*", [first, second]:
                return [(do("*", t, u), do("*", s, r)) for (t, s), (u, r) in product(first, second)]
            case "/", [first, [(u, r)]]:
                return [(do("/", t, u), do("/", s, r)) for t, s in first]
            case "where", [[(u, r)], first, []] if all("t" not in self._kinds(s) for _, s in first):
                return [(do("where", u, t, zero), do("where", r, s, zero)) for t, s in first]
        return None

    def _merged(self, terms: Terms) -> Terms:
        """Add up the terms that share a first factor (the strength). A shape that may move or have
        a narrow feature stays a term of its own, to be examined alone."""
        plain: dict[int, int] = {}
        others = []
        for strength, shape in terms:
            if self._kinds(shape) & _FEATURES:
                others.append((strength, shape))
            else:
                plain[strength] = (
                    self._graph.apply("+", plain[strength], shape) if strength in plain else shape
                )
        return [*plain.items(), *others]

    def _kinds(self, node: int) -> frozenset[str]:
        """The names and the operations that a node is computed from."""
        graph = self._graph
        for each in graph.needed(node, self._known_kinds):
            kind = graph.bare_name(each) or graph.operation(each)
            own = frozenset([kind, *self._functions.get(kind, ())])
            self._known_kinds[each] = own.union(
                *map(self._known_kinds.__getitem__, graph.operands(each))
            )
        return self._known_kinds[node]

    def blended(self, straight: bool) -> int:
        """The formula with smooth ramps in place of its inequalities in the place."""
        graph, changed = self._graph, dict[int, int]()
        for node in self._nodes:
            kind, variables, before = (
                graph.operation(node),
                self._variables[node],
                graph.operands(node),
            )
            operands = [changed.get(operand, operand) for operand in before]
            ordered = (
                kind in COMPARISONS and kind not in ("==", "!=") and TEMPERATURE not in variables
            )
            if ordered and variables & _SPACE and (straight or len(variables) > 1):
                level = graph.apply("-", *operands[:: 1 if ">" in kind else -1])
                t = graph.name("t") if "t" in variables else graph.number(0)
                changed[node] = graph.apply("ramp", level, t)
            elif kind == "where" and before[0] in changed:
                changed[node] = graph.apply("mix", *operands)
            elif tuple(operands) != before:
                changed[node] = graph.apply(kind, *operands)
        return changed.get(self._root, self._root)
