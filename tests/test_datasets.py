import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import kron

import glampen as gp


def test_the_simulation_follows_its_description():
    data = gp.datasets.simulate_glam((2000, 4, 3), ratio=0.004, kappa=0.25)
    assert data.coef.shape == (8, 3, 3)
    assert_allclose(np.cov(data.factors[0].T), 0.25 + 0.75 * np.eye(8), atol=0.1)
    assert_allclose(data.coef[:3, 0, 0], [-1, np.exp(-0.1), -np.exp(-0.2)])
    assert np.std(data.y.ravel() - kron(data.factors) @ data.coef.ravel()) == pytest.approx(
        1, abs=0.02
    )
    assert np.mean(gp.datasets.simulate_glam(family="poisson").coef != 0) == pytest.approx(
        0.01, abs=0.007
    )


def test_the_field_is_seeded_and_has_its_holes_and_noise():
    field, same, other = (
        gp.datasets.space_time_field((20, 20, 20), seed=seed) for seed in (1, 1, 2)
    )
    assert_array_equal(field.y, same.y)
    assert not np.array_equal(field.y, other.y, equal_nan=True)
    assert 0.15 <= np.isnan(field.y).mean() < 0.18
    assert np.nanstd(field.y - field.truth) == pytest.approx(0.5, abs=0.02)
