import numpy as np
import pytest

from fieldmesh.model.means.formula import FUNCTIONS, Formula

CALLS = [f"{name}({', '.join(['a * x', 'b'][: function.nin])})" for name, function in FUNCTIONS.items()]


@pytest.mark.parametrize("text", [*CALLS, "a / b - x / a", "a**b + 2**-a + (+b)**2 * a"])
def test_slopes_are_those_of_differences(text):
    formula, x, gamma = Formula(text), {"x": np.array([0.3, 1.2])}, {"a": 0.7, "b": 0.4}
    found = formula.differentiate(x, gamma)
    np.testing.assert_array_equal(found.value, formula(x | gamma))
    for name, value in gamma.items():
        high, low = (formula(x | gamma | {name: value + step}) for step in (1e-6, -1e-6))
        np.testing.assert_allclose((high - low) / 2e-6, found.slopes.get(name, 0), atol=1e-7)


@pytest.mark.parametrize("text", ["x**a", "hypot(x, a - 2)", "sqrt(x**2 + (a - 2)**2)"])
def test_a_finite_value_has_a_finite_slope(text):
    assert Formula(text).differentiate({"x": np.zeros(1)}, {"a": np.array([2.0])}).slopes["a"] == 0
