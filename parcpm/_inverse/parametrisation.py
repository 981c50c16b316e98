"""Which bases and which transform each unknown of a case gets.

`lm` takes a polynomial by its values on Chebyshev nodes, and `bayes` by its coefficients. Under the
sharp prior a field has one value in each cell instead.
"""

from functools import partial
from math import inf

from parcpm._case.fields.kinds import constant
from parcpm._case.setup import Inverse, Setup, Sought
from parcpm._heat.mesh.anchors import lengths_of, quantities
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._inverse.bases import Basis, Nodal, Piecewise, Spectral
from parcpm._inverse.unknowns import Unknown, Unknowns
from parcpm._march.plate import admissible
from parcpm._readers.limits import DEGREE

_NODAL_DEGREE = {"t": 6, "x": 16, "y": 16}
"""Where the case leaves it open, and unless a stated mesh.n is higher."""
_SPECTRAL_DEGREE = {"t": 12, "x": 8, "y": 8}
AUTOMATIC_DEGREE = 24
"""`bayes` raises a field's degree as far as this, unless the case states one."""
_PLATE_IN_SERIES = 0.8
"""The part of its Chebyshev series' interval that the plate takes up. On the whole interval the
prior would be roughest at the sides, just where the readings say least."""


def unknowns_of(setup: Setup, inverse: Inverse, sizes: Discretisation) -> Unknowns:
    constants = [_constant(setup, inverse, sizes, name) for name in inverse.constants]
    return Unknowns([*functions_of(setup, inverse, sizes), *constants])


def functions_of(setup: Setup, inverse: Inverse, sizes: Discretisation) -> list[Unknown]:
    """The unknown functions, which are known before any array is made."""
    return [
        Unknown(
            each.name,
            each.positive,
            each.guess,
            tuple(_basis(setup, inverse, sizes, each, variable) for variable in each.variables),
            reach=each.reach,
        )
        for each in inverse.functions
    ]


def _basis(
    setup: Setup, inverse: Inverse, sizes: Discretisation, sought: Sought, variable: str
) -> Basis:
    in_space, total = variable != "t", sizes.named[variable].total
    if in_space and sizes.cells:
        edges = sizes.cells[setup.mesh.space.index(variable)]
        return Piecewise(variable, len(edges) - 2, len(edges) - 2, edges)
    is_stated = setup.mesh.n if in_space else setup.time.steps
    most = total if is_stated else DEGREE
    degree = (_SPECTRAL_DEGREE if inverse.method == "bayes" else _NODAL_DEGREE)[variable]
    if sought.degrees:
        degree = sought.degrees[sought.variables.index(variable)]
    elif in_space and setup.mesh.n and inverse.method != "bayes":
        degree = max(degree, setup.mesh.n[setup.mesh.space.index(variable)])
    degree = min(degree, most)
    if inverse.method != "bayes":
        return Nodal(variable, degree, degree)
    most = min(most, AUTOMATIC_DEGREE) if in_space and not sought.degrees else degree
    return Spectral(variable, degree, most, _PLATE_IN_SERIES if in_space else 1.0)


def _divides(setup: Setup, name: str) -> bool:
    """Whether a formula divides by 0 where this constant is 0, as exp(-x²/w²) does for a width."""
    anywhere = {v: 0.4321 * length for v, length in lengths_of(setup, setup.constants).items()}
    values = {**setup.constants, **anywhere, name: 0.0}
    divisors = (each for field, *_ in quantities(setup) for each in field.divisors())
    return any(name in each.names and each(values) == 0 for each in divisors)


def _constant(setup: Setup, inverse: Inverse, sizes: Discretisation, name: str) -> Unknown:
    """A constant is fitted by its logarithm if the model breaks down at 0; h may reach 0."""
    allows = partial(admissible, setup, sizes, name)
    guess, (low, high) = setup.constants[name], inverse.bounds.get(name, (-inf, inf))
    logarithmic = guess != 0 and (not allows(0.0) or _divides(setup, name))
    if not logarithmic and guess >= 0 and not allows(-1e-9 * (guess or 1.0)):
        low = max(low, 0.0)
    return Unknown(
        name,
        logarithmic,
        constant(guess, name),
        unit=guess if logarithmic else abs(guess) or 1.0,
        reach=1.0 if logarithmic else inf,
        bounds=(low, high),
        deviation=setup.uncertain.get(name, 0.0),
    )
