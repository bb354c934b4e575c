"""Built-in models are the textbook ones, simulated here in plain NumPy."""

import numpy as np
from references import assert_mean

import pmmh

PATHS = 20_000


def simulate(name, params, times):
    result = pmmh.simulate(pmmh.load_model(name), params, times, paths=PATHS, seed=1)
    return np.asarray(result.states), np.asarray(result.observations)[..., 0]


def test_an_oral_dose_follows_batemans_curve():
    times, params = np.array([1, 4, 12]), {"ka": 1.5, "ke": 0.1, "V": 30, "sigma": 0.05}
    _, conc = simulate("oral_dose", params | {"noise": 0.1}, times)
    # In Euler steps of h, exp(-k t) is (1 - k h)^(t / h).
    curve = 300 / 30 * 1.5 / 1.4 * (0.998 ** (50 * times) - 0.97 ** (50 * times))
    assert_mean(conc, curve, 4, 0.01)


def test_stochastic_volatility_is_stationary():
    states, y = simulate("stochastic_volatility", {"mu": -0.3, "phi": 0.8, "sigma": 0.4}, [0, 3])
    h, variance = states[..., 0] + 0.3, 0.16 / (1 - 0.64)
    assert_mean(h * h[:, :1], [variance, 0.8**3 * variance], 4, 0.01)
    assert_mean(y**2, np.exp(-0.3 + variance / 2), 4, 0.02)


def test_ricker_steps_from_one_generation_to_the_next():
    states, counts = simulate("ricker", {"r": 1.5, "K": 200, "sigma": 0.2}, [0, 1])
    before, after = np.exp(states[..., 0]).T
    noise = np.log(after / before) - 1.5 * (1 - before / 200)
    assert_mean(np.column_stack([noise, noise**2]), [0, 0.04], 4, 0.002)
    assert_mean(counts[:, 1] - after, 0, 4, 0.2)
