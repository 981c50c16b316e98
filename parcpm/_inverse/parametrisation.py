"""Which bases and which transform each unknown of a case gets.

`lm` takes a function by its values, and `bayes` by its coefficients. In space those are a
polynomial's; in t or T, and under a stated prior, those of straight lines or of cosines. Under the
sharp prior a field has one value in each cell instead.
"""

from functools import partial
from math import inf

from parcpm._case.field import TEMPERATURE
from parcpm._case.fields.kinds import constant
from parcpm._case.setup import Inverse, Matern, Setup, Sought
from parcpm._heat.mesh.anchors import quantities, ranges_of
from parcpm._heat.mesh.discretisation import Discretisation
from parcpm._heat.mesh.tiling import moments
from parcpm._inverse.bases import Basis, Cosines, Hats, Nodal, Piecewise, Spectral
from parcpm._inverse.unknowns import Spans, Unknown, Unknowns
from parcpm._march.plate import admissible
from parcpm._readers.limits import DEGREE
from parcpm._space.ranges import Range
from parcpm._space.tensor import COORDINATES

_NODAL_DEGREE = {"t": 6} | dict.fromkeys(COORDINATES, 16)
"""Where the case leaves it open, and unless a stated mesh.n is higher. A field of three
variables has half of it."""
_SPECTRAL_DEGREE = {"t": 12} | dict.fromkeys(COORDINATES, 8)
AUTOMATIC_DEGREE, MOST_DEGREE = 24, 40
"""`bayes` raises a field's degree as far as the first, unless the case states one; and that of a
declared function as far as the second, if the mesh has so many nodes."""
_IN_TIME = (128, 2048), (16, 128), (8, 24)
_HATS = 1024, 32, 16
_IN_TEMPERATURE = (16, 128, 32), (8, 32, 16), (8, 16, 8)
"""Likewise the first and the highest degree of its cosines in T, and that of its straight lines."""
_BESIDE_TIME = {2: (4, 16), 3: (4, 10)}
"""By a declared function's number of variables: the first and the highest degree of its cosines in
time, the degree of its straight lines, and the degrees in space if it depends on the time too."""
_PLATE_IN_SERIES = 0.8
"""The part of its Chebyshev series' interval that the plate takes up. On the whole interval the
prior would be roughest at the sides, just where the readings say least."""
_SPAN_IN_SERIES = 0.6
"""Likewise for the temperatures. Cosines level off at their interval's ends, and k does not."""
_MARGINS = 3.0
"""The correlation lengths by which a stated prior's interval is longer than the range. The ends'
reflections then add 3% to the variance at a side."""


def unknowns_of(
    setup: Setup, inverse: Inverse, sizes: Discretisation, spans: Spans | None = None
) -> Unknowns:
    constants = [_constant(setup, inverse, sizes, name) for name in inverse.constants]
    return Unknowns([*functions_of(setup, inverse, sizes, spans), *constants])


def functions_of(
    setup: Setup, inverse: Inverse, sizes: Discretisation, spans: Spans | None = None
) -> list[Unknown]:
    """The unknown functions, which are known before any array is made, but for their `spans`."""
    return [_function(setup, inverse, sizes, each, spans or {}) for each in inverse.functions]


def _function(
    setup: Setup, inverse: Inverse, sizes: Discretisation, sought: Sought, spans: Spans
) -> Unknown:
    bases = [_basis(setup, inverse, sizes, sought, variable) for variable in sought.variables]
    prior, unit = sought.prior, 1.0
    span = spans.get(sought.name, (0.0, 1.0)) if TEMPERATURE in sought.variables else None
    if isinstance(prior, Matern):
        ranges, lengths = dict(ranges_of(setup, setup.constants)), []
        ranges |= {TEMPERATURE: Range(*span)} if span else {}
        for number, (basis, length) in enumerate(zip(bases, prior.lengths, strict=True)):
            lengths.append(length / (ranges[basis.variable].length + _MARGINS * length))
            part, degree = 1 - _MARGINS * lengths[-1], min(2 * basis.degree, basis.most)
            bases[number] = Cosines(basis.variable, degree, basis.most, part)
        prior, unit = Matern(prior.std, tuple(lengths)), 1.0 if sought.positive else prior.std
    return Unknown(
        *(sought.name, sought.positive, sought.guess, tuple(bases), unit, sought.reach),
        prior=prior,
        level_std=sought.level_std,
        span=span,
    )


def _basis(
    setup: Setup, inverse: Inverse, sizes: Discretisation, sought: Sought, variable: str
) -> Basis:
    bayes = inverse.method == "bayes"
    if variable == TEMPERATURE:
        degree, most, lines = _IN_TEMPERATURE[len(sought.variables) - 1]
        if bayes and sought.prior != "sharp":
            return Cosines(variable, degree, most, _SPAN_IN_SERIES)
        return Hats(variable, *[most if bayes else lines] * 2)
    in_space, total = variable != "t", sizes.named[variable].total
    if in_space and sought.prior == "sharp":
        edges = sizes.cells[setup.mesh.space.index(variable)]
        return Piecewise(variable, len(edges) - 2, len(edges) - 2, edges)
    if sought.declared and sought.variables[0] in ("t", TEMPERATURE):
        return _with_time(setup, bayes, sizes, sought, variable)
    is_stated = setup.mesh.n if in_space else setup.time.steps
    most = total if is_stated else DEGREE
    degree = (_SPECTRAL_DEGREE if bayes else _NODAL_DEGREE)[variable]
    degree //= 1 + (len(sought.variables) == 3)
    if sought.degrees:
        degree = sought.degrees[sought.variables.index(variable)]
    elif in_space and setup.mesh.n and not bayes:
        degree = max(degree, setup.mesh.n[setup.mesh.space.index(variable)])
    degree = min(degree, most)
    if not bayes:
        return Nodal(variable, degree, degree)
    automatic = max(AUTOMATIC_DEGREE, min(total, MOST_DEGREE) * sought.declared)
    most = min(most, automatic) if in_space and not sought.degrees else degree
    return Spectral(variable, degree, most, _PLATE_IN_SERIES if in_space else 1.0)


def _with_time(
    setup: Setup, bayes: bool, sizes: Discretisation, sought: Sought, variable: str
) -> Basis:
    """A basis of a declared function of time. It is no finer than the steps or the readings."""
    count = len(sought.variables)
    if variable != "t":
        degree, most = (min(n, sizes.named[variable].total) for n in _BESIDE_TIME[count])
        if bayes:
            return Spectral(variable, degree, most, _PLATE_IN_SERIES)
        return Nodal(variable, most // 2, most // 2)
    steps = round(setup.time.end / (sizes.t.widths / sizes.t.counts).max())
    degree, most = (min(n, steps, moments(setup)) for n in _IN_TIME[count - 1])
    if bayes and sought.prior != "sharp":
        return Cosines(variable, degree, most)
    return Hats(variable, degree := min(_HATS[count - 1], most), degree)


def _divides(setup: Setup, name: str) -> bool:
    """Whether a formula divides by 0 where this constant is 0, as exp(-x²/w²) does for a width."""
    anywhere = {v: float(each.at(0.4321)) for v, each in ranges_of(setup, setup.constants).items()}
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
