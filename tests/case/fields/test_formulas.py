import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support.small_cases import quick, refusal, sample

from parcpm import InputError
from parcpm._case.fields.formula import Formula
from parcpm._readers import limits

POINT = {"t": 0.3, "x": 0.7, "y": -1.2, "w": 0.9}
SMOOTH = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "erf")


def formula(text):
    return Formula(text, "case: source", POINT)


def texts(functions, pairs):
    """Formulas without brackets to spare, so that precedence matters. Python reads them too."""
    return st.recursive(
        st.sampled_from([*POINT, "w", "pi", "2.0", "0.5", "3.", "1e-1"]),
        lambda inner: st.one_of(
            st.builds("{} {} {}".format, inner, st.sampled_from([*"+-*/", "**"]), inner),
            st.builds("-{}".format, inner),
            st.builds("({})".format, inner),
            st.builds("{}({})".format, st.sampled_from(functions), inner),
            st.builds("{}({}, {})".format, st.sampled_from(pairs), inner, inner),
        ),
        max_leaves=10,
    )


def by_python(text, **changes):
    try:
        value = eval(text, vars(math) | POINT | changes)
    except (ArithmeticError, ValueError, TypeError):
        assume(False)
    assume(isinstance(value, float) and abs(value) < 1e6)
    return value


@quick
@given(texts(SMOOTH, ("atan2", "min", "max")))
def test_values_are_those_of_python(text):
    expected = by_python(text)
    assert formula(text)(POINT) == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert formula(text.replace("**", "^"))(POINT) == formula(text)(POINT)


@quick
@given(texts(SMOOTH, ("atan2",)))
def test_derivative_is_the_limit_of_differences(text):
    coarse, fine = (
        (by_python(text, w=0.9 + h) - by_python(text, w=0.9 - h)) / (2 * h) for h in (1e-4, 1e-5)
    )
    assume(abs(coarse - fine) < 1e-5)
    assert formula(text).derivative("w", POINT) == pytest.approx(fine, rel=1e-5, abs=1e-4)


@quick
@given(st.text("xw12e.+-*/^()<=, _[]'\"\\\n\0\u00b2", max_size=12) | st.text(max_size=12))
def test_any_text_is_a_number_or_a_refusal(text):
    try:
        assert isinstance(formula(text)(POINT), float)
    except InputError as error:
        assert str(error).startswith("case: source: ")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2*3^2 + 1", 19),
        ("2^-1", 0.5),
        ("1/2", 0.5),
        ("0 < x < 0.5", 0),
        ("0 < x <= 0.7", 1),
        ("-(x > 0) - (y < 0) + (x == y) + (x != y)", -1),
        ("where(x > 1, log(-x), 4)", 4),
        ("max(x, 3, y) + abs(y)", 4.2),
        ("1 +\n 2", 3),
        ("9**9**9**9 + x", math.inf),
        ("x/0", math.inf),
    ],
)
def test_values(text, value):
    assert formula(text)(POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "w", "slopes"),
    [
        ("w**2 + w**3", 0.0, [0, 0]),
        ("(x - w)**3", 2.0, [-12, -3]),
        ("w**0 + w**1", 0.0, [1, 1]),
        ("x**w", 2.0, [0, 0]),
        ("sqrt(w*x)", 4.0, [0, 0.25]),
        ("exp(-w/x)", 1.0, [0, -math.exp(-1)]),
        ("where(x > 0, w*log(x) + w/x, 3*w)", 1.0, [3, 1]),
        ("where(x > w, sqrt(x - w), 0)", 0.75, [0, -1]),
        ("min(w, x) + 2*max(w, x)", 0.5, [2, 1]),
        ("abs(x - w)", 0.5, [1, -1]),
        ("atan2(w*x, x)", 1.0, [0, 0.5]),
        ("(x > w)*5", 0.5, [0, 0]),
    ],
)
def test_derivative_at_awkward_places(text, w, slopes):
    slope = formula(text).derivative("w", {"x": np.array([[0.0, 1.0]]), "w": w})
    np.testing.assert_allclose(np.broadcast_to(slope, (1, 2))[0], slopes)


def test_thousands_of_terms():
    field = formula(" + ".join(f"w*sin({i}*x)*cos(y)/{i}" for i in range(1, 3001)))
    series = sum(math.sin(0.7 * i) / i for i in range(1, 3001)) * math.cos(1.2)
    assert field(POINT) == pytest.approx(0.9 * series)
    assert field.derivative("w", POINT) == pytest.approx(series)


def test_nesting_up_to_the_limit():
    depth = limits.FORMULA_NESTING
    assert formula("abs(" * depth + "x" + ")" * depth)(POINT) == 0.7


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "unknown function '__import__'"),
        ("x.real", "found '.'"),
        ("[x]", "found '['"),
        ("lambda: 1", "unknown name 'lambda'"),
        ("Abs(x)", "did you mean 'abs'"),
        ("1 + 0.01*T", "cannot depend on the temperature"),
        ("2x", "write * for a product"),
        ("w(1 + x)", "write w*(...)"),
        ("0,5*x", "decimal mark is a point"),
        ("sin(1,5)", "takes 1 argument"),
        ("(x + 1", "brackets pair up"),
        ("1e999", "too large"),
        pytest.param("(" * 50_000 + "x" + ")" * 50_000, "nest more than 100", id="brackets"),
        pytest.param("x" + "**x" * 50_000, "nest more than 100", id="powers"),
        pytest.param("x+" * 600_000 + "x", "limit is 1,000,000", id="length"),
    ],
)
def test_refusals(text, words):
    assert words in refusal(formula, text)


def test_names_and_pickling():
    field = pickle.loads(pickle.dumps(formula("w*x + pi*y")))
    assert (field.names, field.bare_name) == ({"w", "x", "y"}, None)
    np.testing.assert_allclose(sample(field, [1, 2], [0, 1], w=2), [[2, 4], [2 + np.pi, 4 + np.pi]])
    assert (formula(" (w) ").bare_name, formula("x").bare_name) == ("w", None)
