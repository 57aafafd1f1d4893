"""The weights of a blend."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from glampen._data.trial_holes import hole_pieces
from glampen._fill import weights
from glampen._fill.surroundings import depths


def weights_of(values, hole=None, variable=0, situation=0, prior=(1, 0)):
    hole = np.arange(len(values)) if hole is None else hole
    columns = np.broadcast_arrays(variable, situation, hole, 1)
    table = weights.Residuals(values, *columns)
    return weights.blend_weights(table, np.array(prior, float), np.max(variable) + 1, 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_minimize_their_objective(seed):
    rng = np.random.default_rng(seed)
    residuals = rng.standard_normal((60, 3)) @ rng.uniform(0, 1, (3, 3))
    evidence, prior = weights.Evidence.of(residuals, np.arange(60)), np.eye(3)[0]

    def objective(w):
        return evidence.holes * np.log(np.sum((residuals @ w) ** 2)) + 2 * np.sum((w - prior) ** 2)

    simplex = {"bounds": [(0, 1)] * 3, "constraints": optimize.LinearConstraint(np.ones(3), 1, 1)}
    best = min(optimize.minimize(objective, start, **simplex).fun for start in np.eye(3))
    found = weights._posterior_mode([evidence], prior, 2.0)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert objective(found) < best + 1e-4


def test_evidence_is_counted_by_hole():
    errors = np.random.default_rng(5).standard_normal((300, 1)) * [1.0, 0.95]
    assert weights_of(errors, np.zeros(300, int))[1].max() == 0
    assert weights_of(errors)[1].min() > 0.9


def test_a_lost_frame_counts_as_many_holes_and_a_long_gap_as_one():
    hidden = np.zeros((200, 64), bool)
    hidden[10] = hidden[60:124, 3] = True
    pieces = hole_pieces(hidden, depths(~hidden, [0]))
    assert len(set(pieces[:64])) == 4 and len(set(pieces[64:])) == 1


@pytest.mark.parametrize("by", ["variable", "situation"])
def test_each_variable_and_situation_gets_the_candidate_that_suits_it(by):
    group = np.arange(2000) % 2
    errors = np.random.default_rng(6).standard_normal((2000, 2)) * np.array([[1, 3], [3, 1]])[group]
    found = weights_of(errors, **{by: group})
    assert_allclose(found.sum(axis=0), 1)
    assert_allclose(found[0, :, 0] if by == "variable" else found[0, 0], [0.9, 0.1], atol=0.07)


def test_one_hole_on_a_flood_does_not_decide_for_the_calm_ones():
    errors = np.random.default_rng(7).standard_normal((20, 2)) * [5, 1]
    errors[0] = [9000, 9500]
    assert weights_of(errors, prior=[1, 1])[1, 0, 0] > 0.6


def test_without_evidence_the_candidates_that_are_presumed_good_share_equally():
    assert_allclose(weights_of(np.zeros((5, 3)), prior=[1, 0, 1])[:, 0, 0], [0.5, 0, 0.5])


def test_dropping_a_useless_candidate_does_not_make_the_prior_firmer():
    errors = np.random.default_rng(8).standard_normal((300, 1)) * [1.0, 0.8, 50]
    hole = np.arange(300) // 75
    beside_useless = weights_of(errors, hole, prior=[1, 0, 1])[1, 0, 0]
    assert beside_useless > weights_of(errors[:, :2], hole, prior=[1, 0])[1, 0, 0] + 0.1
