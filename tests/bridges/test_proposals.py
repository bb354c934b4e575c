"""What each bridge is known to do on the way to one observation."""

import numpy as np
import pytest
from references import LinearSDE, Row, assert_mean, assert_unbiased

import pmmh

WAVES = pmmh.Model(
    t0=0,
    dt=0.1,
    states={"x": 1, "y": 0},
    parameters={"swell": "Uniform(0, 1)"},
    equations={
        "dx": "0.5 * dt + (1 + swell * sin(3 * t)) * dW1",
        "dy": "-dt + swell * t * dW1 + 0.5 * dW2",
    },
    observations={"x": "Normal(x, 0.2)", "y": "Exact(y)"},
)
OBSERVED = {"x": 3, "y": -1.5}


def waves(swell):
    return LinearSDE(
        A=np.zeros((2, 2)),
        b=[0.5, -1],
        B=lambda t: [[1 + swell * np.sin(3 * t), 0], [swell * t, 0.5]],
        mean=[1, 0],
    )


def exact_log_likelihood(swell):
    return waves(swell).kalman([Row(2, [3, -1.5], np.eye(2), [0.04, 0])]).log_likelihood


def bridges(proposal, swell, paths=100):
    options = {"proposal": proposal, "paths": paths, "seed": 1}
    return pmmh.sample_bridges(WAVES, {"swell": swell}, 2, OBSERVED, **options)


@pytest.mark.parametrize("name", ["mdb", "rb-ode", "rbbar-ode", "guided"])
def test_a_brownian_bridge_has_equal_weights(name):
    np.testing.assert_allclose(bridges(name, 0).log_weights, exact_log_likelihood(0), atol=1e-6)


@pytest.mark.parametrize("name", ["rbbar-ode", "guided"])
def test_following_the_volatility_gives_equal_weights(name):
    result = bridges(name, 0.6)
    np.testing.assert_allclose(result.log_weights, exact_log_likelihood(0.6), atol=1e-6)
    assert result.relative_ess == pytest.approx(1)


@pytest.mark.parametrize("name", ["mdb", "rb-ode", "rb-lna"])
def test_holding_the_volatility_does_not(name):
    assert bridges(name, 0.6).log_weights.std() > 0.5


def test_weighted_paths_follow_the_smoother(proposal):
    result = bridges(proposal, 0.2, paths=60_000)
    rows = [Row(1, np.nan, [0, 0], 0), Row(2, [3, -1.5], np.eye(2), [0.04, 0])]
    exact = waves(0.2).kalman(rows)
    assert result.paths.sizes == {"path": 60_000, "time": 21, "state": 2}
    assert (result.paths[:, 0] == [1, 0]).all()
    np.testing.assert_allclose(result.paths[:, -1, 1], -1.5)

    weights = np.exp(result.log_weights - exact.log_likelihood)
    errors = result.paths.values[:, 10] - exact.smoothed_means[0]
    assert_unbiased(result.log_weights, exact.log_likelihood)
    assert_mean(weights[:, None] * errors, 0.0, 4, 0.02)
    assert_mean(weights[:, None] * errors**2, exact.smoothed_covariances[0].diagonal(), 4, 0.02)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood + np.log(weights.mean()))
    assert result.relative_ess == pytest.approx(weights.mean() ** 2 / np.mean(weights**2))


@pytest.mark.parametrize(
    "name, low, high",
    [
        # The first three have heavy-tailed weights, so only their order of size is stable.
        ("mdb", 0, 0.01),
        ("rb-ode", 0.002, 0.15),
        ("rbbar-ode", 0.01, 0.3),
        ("rb-lna", 0.42, 0.54),
        ("rbbar-lna", 0.55, 0.67),
    ],
)
def test_relative_ess_at_an_off_centre_observation(name, low, high):
    """Against a separate program of the paper's formulas: 0.001, 0.03, 0.10, 0.48 and 0.61."""
    model = pmmh.load_model("lotka_volterra").replace(parameters={"noise": 1e-6})
    params, observed = {"c1": 0.5, "c2": 0.0025, "c3": 0.3}, {"prey": 196.96, "predator": 93.09}
    result = pmmh.sample_bridges(model, params, 4, observed, proposal=name, paths=50_000, seed=2)
    assert low < result.relative_ess < high
    if name.endswith("lna"):
        assert_unbiased(result.log_weights, -8.89, 0.01, known_to=0.02)


def test_an_unknown_column_or_proposal_is_named():
    with pytest.raises(pmmh.DataError, match=r'no column "xx". Did you mean "x"'):
        pmmh.sample_bridges(WAVES, {"swell": 0}, 2, {"xx": 1})
    with pytest.raises(ValueError, match=r'Unknown proposal "rb_lna". Did you mean "rb-lna"'):
        bridges("rb_lna", 0)
    assert bridges("bootstrap", 0).proposal == "fs"
