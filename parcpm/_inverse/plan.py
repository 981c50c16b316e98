"""How an inversion uses its ranks and its memory, settled before any large array is made."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from parcpm._case.fields.kinds import constant
from parcpm._case.geometry import Pixels, Sensors
from parcpm._case.setup import Inverse, Setup
from parcpm._errors import InputError
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._inverse.algebra.factors import is_divided
from parcpm._inverse.algebra.tiles import DEPTH
from parcpm._inverse.parametrisation import MOST_DEGREE, functions_of
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._march.budget import PROCESS, Keeping, is_large, refuse_excess, solver_bytes
from parcpm._march.plan import divide
from parcpm._parallel.ranks import Division
from parcpm._parallel.streaming import extremes_by_stage
from parcpm._space.tensor import COORDINATES

MOST_FORMED = 6000
"""The number of unknowns above which `lm` works from products, on any number of ranks."""
KRYLOV_VECTORS = 400
"""The restart length of GMRES when the normal equations are solved from products."""
_CHEAP_FACTOR = 3000
"""The number of nodes up to which condensing the readings by a dense factor takes a second."""
_MOST_KEPT = 64e6
"""Bytes of sources that are kept from one sweep to the next, unless there are very many sweeps."""


class Machine(NamedTuple):
    ranks: int
    memory: float
    """Bytes for each rank."""
    sharers: int
    """The number of ranks among which the bytes of a node's shared array are divided."""


@dataclass(frozen=True)
class Plan:
    products: bool
    condensed: tuple[bool, ...]
    """For each experiment, whether its places are condensed to the number of nodes."""
    divisions: tuple[Division, Division]
    """How the ranks are divided: for the temperature and a few sensitivities, and for all of J."""
    keeping: Keeping
    bytes: float
    """The memory that each rank needs, apart from the time steps' matrices and their solver."""

    def condenses(self, experiment: int, nodes: int, places: int) -> bool:
        """Whether an experiment's places are condensed for coarse sensitivities on `nodes`."""
        cheap = not self.products and nodes <= _CHEAP_FACTOR
        return places > 1.5 * nodes and (cheap or self.condensed[experiment])


def source_bytes(sizes: Discretisation, unknowns: Unknowns) -> float:
    """The bytes of the sensitivity equations' sources, for all stages and the whole grid."""
    in_time = (f.shape[0] if f.bases[0].variable == "t" else 1 for f in unknowns.fields)
    parts = max(2, len(sizes.panels)) + any(each.declared for each in unknowns.fields)
    fields = parts * sum(in_time) + unknowns.count - unknowns.of_fields.stop
    return fields * Keeping().whole(sizes)


def keeps_sources(sizes: Discretisation, unknowns: Unknowns) -> bool:
    return source_bytes(sizes, unknowns) <= _MOST_KEPT


def seen_nodes(layout: Sensors | Pixels | None, shape: tuple[int, ...]) -> int:
    """The nodes on which readings may depend: all of them, or those of a block's face."""
    face = layout.face if isinstance(layout, Pixels) else None
    return prod(shape) // (shape[-1 - face.axis] if face else 1)


def load_bytes(setup: Setup, sizes: Discretisation, keeping: Keeping) -> float:
    """A rank's bytes for one adjoint load, or one change of u, in every experiment."""
    layouts = [experiment.layout for experiment in setup.experiments]
    places = [len(n.x) if isinstance(n, Sensors) else seen_nodes(n, sizes.shape) for n in layouts]
    return keeping.whole(sizes) * min(1.0, max(places) / sizes.nodes)


def plan_inversion(setup: Setup, inverse: Inverse, sizes: Discretisation, machine: Machine) -> Plan:
    """The first plan that fits in memory. It prefers whole trajectories to replays, and then a
    formed JᵀJ to products."""
    constants = [Unknown(name, False, constant(0.0, name)) for name in inverse.constants]
    unknowns = Unknowns([*functions_of(setup, inverse, sizes), *constants])
    unknowns = unknowns.with_degrees(
        {f.name: tuple(b.most for b in f.bases) for f in unknowns.functions}
    )
    wanted, bayes = setup.solver.jacobian, inverse.method == "bayes"
    degrees = (
        b.degree
        for f in unknowns.fields
        if f.prior != "sharp"
        for b in f.bases
        if b.variable != "t"
    )
    if bayes and max(degrees, default=0) > MOST_DEGREE:
        raise InputError(
            f"{setup.origin}: inverse.degree: `bayes` takes a degree of at most {MOST_DEGREE}. "
            "Lower it, or leave it out"
        )
    if wanted == "products" and (bayes or not unknowns.fields):
        raise InputError(
            f'{setup.origin}: solver.jacobian: "products" is for fields under method "lm"; error '
            'bars need JᵀJ itself. Use "auto"'
        )
    ways = [wanted == "products"]
    if wanted == "auto" and not bayes and unknowns.fields:
        volumes = any({*COORDINATES} <= {*each.variables} for each in inverse.fields)
        ways = [True] if volumes or unknowns.count > MOST_FORMED else [False, True]
    plans = []
    for replayed, products in product((is_large(sizes), True), ways):
        keeping = Keeping(machine.sharers, replayed)
        plans.append(plan := _plan(setup, sizes, unknowns, machine.ranks, products, keeping))
        solver = solver_bytes(setup, sizes, plan.divisions[0].ranks_per_solve)
        if plan.bytes + solver <= machine.memory:
            return plan
    plan = min(plans, key=lambda each: each.bytes)
    others = PROCESS + 5 * plan.keeping.trajectories(sizes)
    too_many = bool(unknowns.fields) and plan.bytes > others
    sharing = plan.divisions[0].ranks_per_solve
    refuse_excess(setup, sizes, plan.bytes, sharing, machine.memory, too_many)
    return plan


def _plan(
    setup: Setup,
    sizes: Discretisation,
    unknowns: Unknowns,
    ranks: int,
    products: bool,
    keeping: Keeping,
) -> Plan:
    nodes, count, loads = sizes.nodes, unknowns.count, load_bytes(setup, sizes, keeping)
    stated = setup.solver.ranks_per_solve
    few, many = (
        divide(setup, sizes, ranks, stated, n)
        for n in (1, 1 if products or is_large(sizes) else count)
    )
    bayes = bool(setup.inverse and setup.inverse.method == "bayes")
    # The accepted iterate and a trial, each with its loads; or later the runs that verify it.
    trajectories = keeping.trajectories(sizes)
    need = PROCESS + 2 * trajectories + 2 * max(loads, trajectories * setup.solver.verify)
    condensed = []
    for experiment in setup.experiments:
        assert experiment.readings is not None
        values, filmed = experiment.readings.values, isinstance(experiment.layout, Pixels)
        places, dense = (
            values[0].size,
            not filmed or bool(np.isnan(extremes_by_stage(values)).any()),
        )
        # Only a whole film has a factor that separates in x and y. A dense one must save memory.
        seen = seen_nodes(experiment.layout, sizes.shape)
        worth = not dense or seen <= _CHEAP_FACTOR or count * places > seen**2
        condensed.append(not products and places > seen and worth)
        need += values.nbytes / keeping.sharers + 2 * values.nbytes * (not filmed)
        need += 4 * 8 * seen**2 * (dense and condensed[-1])
        terms = len(experiment.uncertain) + ("position" in experiment.uncertain)
        if experiment.response.lag or "lag" in experiment.uncertain:  # each rank lags its own
            need += 4 * loads * keeping.sharers
        if terms and filmed:  # the traces, and the loads of the shared terms
            need += 8 * 2 * count / ranks * seen * (not products) + terms * loads
        elif terms:
            need += 8 * terms * places * (2 * count * (not products) + sizes.t.total)
    if products:
        need += 2 * loads + 8 * count * (4 * KRYLOV_VECTORS / ranks + 12)
        need += source_bytes(sizes, unknowns) / few.ranks_per_solve * (not keeping.replayed)
    else:
        # A block of sensitivities and the sums of JᵀJ; and then its factors.
        team, matrix = ranks / many.teams, 8 * count**2
        summing = 8 * 4 * nodes * (count / team + 1) + 8 * count * DEPTH * 2 / team**0.5
        copies = (1 + 2 * bayes) * (ranks > 1 and not is_divided(count))
        need += max(
            summing + matrix * (1 / team + (ranks > 1) / ranks),
            matrix * ((4 + 3 * bayes) / ranks + copies),
        )
        need += 8 * 3 * nodes * max((sum(each.shape) for each in unknowns.fields), default=0)
    return Plan(products, tuple(condensed), (few, many), keeping, need)
