"""Arithmetic as a graph without repeats: its exact derivative, and its compilation to a closure.

Nothing here recurses, so the number of terms is not bounded by Python's stack.
"""

import operator
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np

from parcpm._types import Scalars

Evaluator = Callable[[Mapping[str, Scalars]], Scalars]


def _erf(a: Scalars) -> Scalars:
    from scipy.special import erf

    return erf(a)


def _chain(slope: Scalars, change: Scalars) -> Scalars:
    """The product in the chain rule, where a zero outweighs an infinite or undefined factor."""
    product = slope * change
    if np.isnan(product).any():
        return np.where((slope == 0) | (change == 0), 0.0, product)
    return product


def _indicator(compare: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: compare(a, b) * 1.0


def _ramp(level: Scalars, t: Scalars) -> Scalars:
    """A smoothed `level > 0`, rising from 0 to 1 over the spacing of the points, at each time."""
    level = np.asarray(level)
    axes = [axis for axis in range(np.ndim(t) > 0, level.ndim) if level.shape[axis] > 1]
    width = np.sqrt(sum(np.gradient(level, axis=axis) ** 2 for axis in axes))
    ramp = 0.5 + 0.5 * np.sin(np.pi / 2 * np.clip(level / width, -1, 1))
    return np.where(np.isnan(ramp), level > 0, ramp)


def _mix(share: Scalars, first: Scalars, second: Scalars) -> Scalars:
    """`where`, for a condition that may lie between 0 and 1."""
    between = (share > 0) & (share < 1) & np.isfinite(first + second)
    return np.where(between, second + share * (first - second), np.where(share, first, second))


COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
UNARY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "abs": np.abs,
    "erf": _erf,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
    "**": np.power,
    "negative": operator.neg,
    "square": np.square,
    "sign": np.sign,
    "chain": _chain,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "ramp": _ramp,
    "mix": _mix,
    **UNARY_FUNCTIONS,
    **{symbol: _indicator(compare) for symbol, compare in COMPARISONS.items()},
}


class Graph:
    """Expressions as shared nodes, numbered as they are made, so operands precede their results."""

    def __init__(self) -> None:
        self._nodes: list[tuple[Any, ...]] = []
        self._numbering: dict[tuple[Any, ...], int] = {}

    def _node(self, *node: Any) -> int:
        if node not in self._numbering:
            self._numbering[node] = len(self._nodes)
            self._nodes.append(node)
        return self._numbering[node]

    def number(self, value: float) -> int:
        return self._node("number", float(value).hex())

    def name(self, name: str) -> int:
        return self._node("name", name)

    def value(self, node: int) -> float | None:
        """The node's value, if it is a plain number."""
        kind, content = self._nodes[node][:2]
        return float.fromhex(content) if kind == "number" else None

    def bare_name(self, node: int) -> str | None:
        kind, content = self._nodes[node][:2]
        return content if kind == "name" else None

    def apply(self, operation: str, *operands: int) -> int:
        values = [self.value(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(_OPERATIONS[operation](*values))
        if operation == "**" and values[1] in (1, 2):
            return operands[0] if values[1] == 1 else self._node("square", operands[0])
        if operation in ("chain", "*") and 1 in values:
            return operands[1 - values.index(1)]
        return self._node(operation, *operands)

    def operation(self, node: int) -> str:
        return self._nodes[node][0]

    def operands(self, node: int) -> tuple[int, ...]:
        content = self._nodes[node]
        return () if content[0] in ("number", "name") else content[1:]

    def needed(self, root: int, known: Container[int] = ()) -> list[int]:
        """A node and all that it is computed from, in order. The search stops at `known` nodes."""
        needed, waiting = {root}, [root]
        while waiting:
            new = {node for node in self.operands(waiting.pop()) if node not in known} - needed
            needed |= new
            waiting += new
        return sorted(needed)

    def derivative(self, root: int, name: str) -> int:
        """The node of d root / d name, by the chain rule from the leaves up."""
        zero = self.number(0)
        change = {self.name(name): self.number(1)}
        for node in self.needed(root):
            changes = [change.get(operand, zero) for operand in self.operands(node)]
            if any(each != zero for each in changes):
                change[node] = self._change(node, changes, zero)
        return change.get(root, zero)

    def _change(self, node: int, changes: list[int], zero: int) -> int:
        operation, *operands = self._nodes[node]
        if operation in COMPARISONS or operation == "ramp":
            return zero
        if operation in ("+", "-", "negative"):
            return self.apply(operation, *changes)
        if operation in ("where", "mix"):
            return self.apply(operation, operands[0], *changes[1:])
        if operation in ("min", "max"):
            return self.apply("where", self.apply("==", node, operands[0]), *changes)
        terms = [
            self.apply("chain", self._slope(node, position), change)
            for position, change in enumerate(changes)
            if change != zero
        ]
        return terms[0] if len(terms) == 1 else self.apply("+", *terms)

    def _slope(self, node: int, position: int) -> int:
        """The partial derivative of a node with respect to one of its operands."""
        operation, *operands = self._nodes[node]
        a, b = operands[0], operands[-1]
        do, number = self.apply, self.number
        match operation, position:
            case "*", _:
                return operands[1 - position]
            case "/", 0:
                return do("/", number(1), b)
            case "/", 1:
                return do("negative", do("/", node, b))
            case "**", 0:
                return do("chain", b, do("**", a, do("-", b, number(1))))
            case "**", 1:
                return do("chain", node, do("log", a))
            case "atan2", _:
                radius_squared = do("+", do("square", a), do("square", b))
                above = do("negative", a) if position else b
                return do("chain", above, do("/", number(1), radius_squared))
            case "square", _:
                return do("*", number(2), a)
            case "sin", _:
                return do("cos", a)
            case "cos", _:
                return do("negative", do("sin", a))
            case "tan", _:
                return do("+", number(1), do("square", node))
            case "exp", _:
                return node
            case "log", _:
                return do("/", number(1), a)
            case "sqrt", _:
                return do("/", number(0.5), node)
            case "tanh", _:
                return do("-", number(1), do("square", node))
            case "abs", _:
                return do("sign", a)
            case "erf", _:
                bell = do("exp", do("negative", do("square", a)))
                return do("*", number(2 / np.sqrt(np.pi)), bell)
        raise AssertionError(f"no derivative of {operation}")

    def compile(self, root: int) -> Evaluator:
        """A function that evaluates a node. It reuses the slots of results no longer needed."""
        if (constant := self.value(root)) is not None:
            return lambda values: constant
        needed = self.needed(root)
        last_use = {operand: node for node in needed for operand in self.operands(node)}
        leaves = [node for node in needed if not self.operands(node)]
        place = {node: index for index, node in enumerate(leaves)}
        start: list[Any] = [self.value(node) for node in leaves]
        inputs = [(place[node], name) for node in leaves if (name := self.bare_name(node))]
        steps: list[tuple[Callable[..., Any], Any, int]] = []
        free: list[int] = []
        for node in needed:
            if not (operands := self.operands(node)):
                continue
            places = [place[operand] for operand in operands]
            free.extend(place[operand] for operand in set(operands) if last_use[operand] == node)
            place[node] = free.pop() if free else len(start)
            if place[node] == len(start):
                start.append(None)
            # A slice makes the getter of one operand return a sequence, as that of several does.
            keys: list[Any] = places if len(places) > 1 else [slice(places[0], places[0] + 1)]
            function = _OPERATIONS[self._nodes[node][0]]
            steps.append((function, operator.itemgetter(*keys), place[node]))
        answer = place[root]

        def evaluate(values: Mapping[str, Scalars]) -> Scalars:
            memory = start.copy()
            for index, name in inputs:
                memory[index] = values[name]
            with np.errstate(all="ignore"):
                for function, fetch, index in steps:
                    memory[index] = function(*fetch(memory))
            return memory[answer]

        return evaluate
