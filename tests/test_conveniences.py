"""Calls that a newcomer tries without reading, and that should just work."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import problem

import glampen as gp

BASES, Y = problem(2)
COEF = np.array([[1.0, -2, 0], [0, 3, 3]])


def test_a_family_takes_its_parameter_first():
    assert gp.Tweedie(1.3) == gp.Tweedie("log", 1.3) == gp.Tweedie(power=1.3)
    assert gp.NegativeBinomial(0.5) == gp.NegativeBinomial(dispersion=0.5)
    with pytest.raises(ValueError, match="power"):
        gp.Tweedie(3)


@pytest.mark.parametrize("family", [gp.Poisson(), gp.Binomial("probit"), gp.Tweedie("sqrt", 1.2)])
def test_a_family_equals_what_its_repr_makes(family):
    assert eval(repr(family), vars(gp)) == family == copy.deepcopy(family)
    assert family not in (gp.Poisson("identity"), gp.Binomial(), gp.Gamma(), gp.Tweedie("sqrt"))


@pytest.mark.parametrize(
    ("penalty", "value"),
    [
        (gp.Lasso(), 9),
        (gp.Ridge(factors=2), 23),
        (2 * gp.Lasso(on=gp.Differences(1)) + gp.L0(), 2 * 8 + 4),
        (gp.GroupLasso(axis=0, factors=[1, 1]), 5**0.5 + 18**0.5),
        (gp.Lasso(adaptive=COEF), 4),
        (gp.Lasso(factors=np.inf), np.inf),
        (gp.Bounds(-2, 3), 0),
        (gp.Bounds(0, on=gp.Differences(0)), np.inf),
    ],
    ids=repr,
)
def test_a_penalty_has_a_value(penalty, value):
    assert penalty.value(COEF) == pytest.approx(value)


def test_one_domain_serves_all_axes():
    both, each = (gp.smooth(Y, domain=domain, lam=1) for domain in ((0, 30), [(0, 30)] * 2))
    assert_allclose(both.predict([[25], [25]]), each.predict([[25], [25]]))
    assert gp.smooth(Y, domain=(0, 30), along=1).converged


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_data(duplicate):
    cv = gp.cross_validate(BASES, Y, n_lambdas=4, folds=2)
    for fit in (duplicate(cv.best), duplicate(cv).best, duplicate(cv.path)[cv.best_index]):
        assert_array_equal(fit.refit().coef, cv.best.refit().coef)
        assert np.shares_memory(fit.coef, cv.best.coef) == (duplicate is copy.copy)


def test_what_is_returned_has_a_public_class():
    assert isinstance(gp.fit(BASES, Y, lam=0.1).bootstrap(5), gp.Bootstrap)
    assert isinstance(gp.bin_points([[0.0], [1.0]], bins=2), gp.Binned)
