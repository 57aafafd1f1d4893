import cvxpy as cp
import numpy as np
import pytest
from oracles import FAMILIES, convex_optimum, differences, draw, kron, objective_of

import glampen as gp


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["identity", "holes", "splines"])
@pytest.mark.parametrize("shape", [(40,), (12, 9), (6, 5, 4)])
def test_total_variation_by_its_prox_matches_cvxpy(shape, kind, family):
    rng = np.random.default_rng(0)
    y = draw(family, 1.0 * (np.indices(shape).sum(axis=0) > sum(shape) / 2), rng)
    w = 1.0 * (rng.random(shape) > 0.2 * (kind == "holes"))
    bases = [gp.bspline_basis(n, max(n // 2, 4)) if kind == "splines" else np.eye(n) for n in shape]
    sizes = tuple(np.shape(basis)[1] for basis in bases)
    steps = [differences(sizes, axis) for axis in range(len(shape))]
    factors = [rng.uniform(0, 2, len(step)) for step in steps]
    penalty = sum(gp.Lasso(on=gp.Differences(axis), factors=f) for axis, f in enumerate(factors))
    lam = 0.2 / y.size
    fit = gp.fit(bases, y, family=family, weights=w, penalty=penalty, lam=lam, solver="gdpg")
    value = lambda t: lam * sum(f @ cp.abs(step @ t) for f, step in zip(factors, steps))
    assert fit.solver == "gdpg"
    assert fit.objective == pytest.approx(objective_of(fit, kron(bases), y, family, value, w))
    assert fit.objective == pytest.approx(
        convex_optimum(kron(bases), y, family, value, w)[0], rel=1e-5
    )


def test_an_image_is_denoised_by_the_prox_into_flat_regions():
    y = np.kron(np.eye(2), np.ones((50, 50))) + 0.2 * np.random.default_rng(1).standard_normal(
        (100, 100)
    )
    options = {
        "penalty": gp.Lasso(on=gp.Differences(0)) + gp.Lasso(on=gp.Differences(1)),
        "lam": 1e-4,
    }
    bases = [gp.indicator_basis(100)] * 2
    fit, exact = gp.fit(bases, y, **options), gp.fit(bases, y, solver="pirls", **options)
    assert fit.solver == "gdpg"
    assert fit.objective == pytest.approx(exact.objective, rel=1e-6)
    assert fit.df == len(np.unique(fit.coef)) == pytest.approx(exact.df, rel=0.15)
