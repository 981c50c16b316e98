"""The cost model's cluster: nodes of equal cores, and what messages between them take."""

from math import log2
from typing import NamedTuple

FLOPS = 45e9
"""The flops a second of a large matrix product on the reference core."""
STREAM = 15e9
"""Bytes a second through an array that is not in cache."""
NODE = 32
"""The number of ranks on a node."""
LATENCY, WITHIN_A_NODE, BETWEEN_NODES = 2e-6, 5e9, 25e9 / NODE
"""A message's latency in seconds, and a rank's bytes a second from its own node and from others."""


class Traffic(NamedTuple):
    """The messages and bytes that a rank receives, on average."""

    messages: float = 0.0
    near: float = 0.0
    far: float = 0.0
    """`near` counts the bytes from the rank's own node, and `far` those from other nodes."""

    @staticmethod
    def among(ranks: int, messages: float, size: float) -> "Traffic":
        """The traffic of `size` bytes among consecutive ranks: near if they fit on one node."""
        return Traffic(messages, *((size, 0.0) if ranks <= NODE else (0.0, size)))

    def plus(self, other: "Traffic", times: float = 1.0) -> "Traffic":
        return Traffic(*(a + times * b for a, b in zip(self, other, strict=True)))

    @property
    def seconds(self) -> float:
        return LATENCY * self.messages + self.near / WITHIN_A_NODE + self.far / BETWEEN_NODES


def reduction(ranks: int, size: float = 0.0) -> Traffic:
    return Traffic.among(ranks, log2(ranks), 2 * size * (1 - 1 / ranks))
