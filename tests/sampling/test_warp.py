import numpy as np
import pytest
from scipy import special, stats

from pmmh.sampling.warp import KNOTS, Warp
from pmmh.tuning.warping import fit_warp


@pytest.mark.parametrize("walls", [0, 1, 2])
def test_the_stretch_is_the_log_of_the_derivative_both_ways(walls):
    slopes = np.random.default_rng(0).uniform(0.02, 0.1, (1, KNOTS))
    warp, scores = Warp.through(np.array([0.5]), slopes, walls), np.linspace(-4.5, 4.5, 50)[:, None]
    positions, stretches = warp.positions(scores)
    rises = warp.positions(scores + 1e-6)[0] - warp.positions(scores - 1e-6)[0]
    np.testing.assert_allclose(np.exp(stretches), rises[:, 0] / 2e-6, rtol=1e-5)
    back, same = warp.scores(positions)
    np.testing.assert_allclose(back, scores, atol=1e-10)
    np.testing.assert_allclose(same, stretches, atol=1e-10)


def test_a_score_beyond_a_wall_has_no_position():
    warp = Warp.through(np.full(2, 0.5), np.full(2, 0.25), np.array([1, 2]))
    positions, stretches = warp.positions(np.array([[-2.1, 0], [0, -2.1], [0, 2.1], [2.1, 1.9]]))
    assert list(np.isnan(stretches)) == [True, True, True, False]
    np.testing.assert_allclose(positions[3], [np.log(1.025), special.logit(0.975)])


def test_a_fitted_warp_draws_in_long_tails_and_leaves_a_normal_alone():
    normals = np.random.default_rng(0).standard_normal((4, 2000))
    along = normals[0] + 0.1 * normals[1:3]
    draws = np.column_stack([np.sinh(1.2 * along[0]), along[1], 1e-9 * normals[3]])
    warp = fit_warp(draws, 500, np.zeros(3, dtype=int))
    scores = warp.scores(draws)[0]
    assert np.corrcoef(draws.T)[0, 1] < 0.93 and np.corrcoef(scores.T)[0, 1] > 0.98
    assert abs(stats.kurtosis(scores[:, 0])) < stats.kurtosis(draws[:, 0]) / 5
    assert np.ptp(warp.slopes[2]) == 0


def test_a_fitted_warp_does_not_squeeze_a_tail_that_the_draws_have_yet_to_reach():
    draws = stats.truncnorm.rvs(-5, 1, size=(2000, 1), random_state=0)
    scores = fit_warp(draws, 500, np.zeros(1, dtype=int)).scores(np.array([[2.5]]))[0]
    assert scores.item() < 4
