"""Each shape against its formula, and its derivative against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from glampen._penalties import shapes

LAM = 0.7
T = np.linspace(0.013, 4, 61)


def integral(derivative):
    return np.vectorize(lambda t: integrate.quad(derivative, 0, t, epsabs=1e-11, limit=200)[0])


def scad_derivative(t):  # as Fan and Li define it
    return LAM if t <= LAM else max(3.7 * LAM - t, 0) / 2.7


CASES = [
    (shapes.Absolute(), lambda t: LAM * t),
    (shapes.Square(), lambda t: LAM * t**2 / 2),
    (shapes.Root(0.5), lambda t: LAM * np.sqrt(t)),
    (shapes.Power(1.5), lambda t: LAM * t * np.sqrt(t)),
    (shapes.L0(), lambda t: LAM * np.sign(t)),
    (shapes.Logistic(2.0), lambda t: LAM * (2 / (1 + np.exp(-2 * t)) - 1)),
    (shapes.SCAD(3.7), integral(scad_derivative)),
    (shapes.MCP(3.0), integral(lambda t: LAM * max(1 - t / (3 * LAM), 0))),
]
each_shape = pytest.mark.parametrize("shape", [shape for shape, _ in CASES], ids=repr)


@pytest.mark.parametrize(("shape", "formula"), CASES, ids=[repr(shape) for shape, _ in CASES])
def test_values(shape, formula):
    t = np.append(0, T)
    assert_allclose(shape.value(t, LAM), formula(t), atol=1e-5)


@each_shape
def test_the_weight_is_the_derivative_over_t(shape):
    derivative = (shape.surrogate(T + 1e-7, LAM) - shape.surrogate(T - 1e-7, LAM)) / 2e-7
    assert_allclose(shape.weight(T, LAM) * T, derivative, atol=1e-6)


@each_shape
def test_the_local_quadratic_lies_above_the_shape(shape):
    for anchor in T[::6]:
        parabola = shape.surrogate(anchor, LAM) + shape.weight(anchor, LAM) * (T**2 - anchor**2) / 2
        assert (parabola >= shape.surrogate(T, LAM) - 1e-12).all()


@each_shape
def test_convexity_and_sparsity_are_declared_truly(shape):
    second_differences = np.diff(shape.value(np.linspace(0, 4, 61), LAM), 2)
    assert shape.convex == (second_differences > -1e-12).all()
    has_kink = shape.value(1e-12, LAM) / 1e-12 > 0.1
    assert shape.sparse == has_kink
