"""Each prox against the convex program that defines it."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glampen as gp
from glampen._designs.design import structure_of
from glampen._fitting.binding import bind_penalty
from glampen._penalties.proximal import Proximal, prox

SIZE, LAM = 9, 0.6
GROUPS = np.arange(SIZE) % 3
FACTORS = np.array([0, 1, 2, 0.5, 1, 1, 3, 0.1, 1])


def proximal(penalty):
    return Proximal(bind_penalty(penalty, structure_of([np.eye(SIZE)]), (), None), SIZE)


def apply(convex, v, steps, scale=1.0):
    out = np.empty(SIZE)
    prox(convex.prox, v, steps, scale, out)
    return out


def group_norms(z):
    return sum(np.sqrt(3) * cp.norm(z[g == GROUPS]) for g in range(3))


CASES = {
    "lasso": (gp.Lasso(factors=FACTORS), lambda z: FACTORS @ cp.abs(z), None),
    "ridge": (gp.Ridge(factors=FACTORS), lambda z: FACTORS @ z**2 / 2, None),
    "net": (gp.ElasticNet(0.3), lambda z: 0.3 * cp.norm1(z) + 0.35 * cp.sum_squares(z), None),
    "box": (gp.Lasso() + gp.Bounds(0.2, 1), cp.norm1, lambda z: [z >= 0.2, z <= 1]),
    "held": (gp.Lasso(factors=np.where(GROUPS, 1, np.inf)), cp.norm1, lambda z: [z[::3] == 0]),
    "group": (gp.GroupLasso(GROUPS), group_norms, None),
    "sparse group": (
        gp.SparseGroupLasso(GROUPS, l1_ratio=0.4),
        lambda z: 0.4 * cp.norm1(z) + 0.6 * group_norms(z),
        None,
    ),
    "positive group and ridge": (
        gp.GroupLasso(GROUPS) + gp.Ridge(factors=FACTORS) + gp.Bounds(lower=0),
        lambda z: group_norms(z) + FACTORS @ z**2 / 2,
        lambda z: [z >= 0],
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CASES)
def test_the_prox_solves_its_program(name, seed):
    penalty, formula, limits = CASES[name]
    rng, ours = np.random.default_rng(seed), proximal(penalty)
    v, steps = 1.5 * rng.standard_normal(SIZE), 1 / ours.metric(rng.uniform(0.3, 3, SIZE))
    convex = ours.tangent(np.zeros(SIZE), LAM)
    found = apply(convex, v, steps, scale=0.8)

    z = cp.Variable(SIZE)
    objective = cp.sum((z - v) ** 2 / (2 * 0.8 * steps)) + LAM * formula(z)
    cp.Problem(cp.Minimize(objective), limits(z) if limits else []).solve(cp.CLARABEL)
    assert_allclose(found, z.value, atol=5e-4)
    assert convex.value(found) == pytest.approx(LAM * formula(cp.Constant(found)).value)


@pytest.mark.parametrize("penalty", [gp.SCAD(), gp.MCP()], ids=repr)
def test_the_tangent_of_a_concave_penalty_touches_it_from_above(penalty):
    ours, anchor = proximal(penalty), np.linspace(-3, 1, SIZE)
    tangent = ours.tangent(anchor, LAM)
    others = anchor + np.random.default_rng(0).standard_normal((50, SIZE))
    gaps = [tangent.value(x) - ours.value(x, LAM) for x in [anchor, *others]]
    assert (np.array(gaps[1:]) > gaps[0]).all()


@pytest.mark.parametrize("name", ["lasso", "net", "group", "sparse group"])
def test_lambda_max_is_where_the_prox_stops_moving(name):
    ours, zero, steps = proximal(CASES[name][0]), np.zeros(SIZE), np.ones(SIZE)
    gradient = np.random.default_rng(1).standard_normal(SIZE) * ours.penalized
    lam = ours.lambda_max(zero, gradient).lam
    assert not apply(ours.tangent(zero, lam * (1 + 1e-9)), -gradient, steps).any()
    assert apply(ours.tangent(zero, lam * (1 - 1e-6)), -gradient, steps).any()
