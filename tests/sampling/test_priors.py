"""Priors that use other parameters, and priors whose mass lies beyond the range of floats."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from references import assert_mean, batch_means
from scipy import integrate, special, stats

import pmmh
from pmmh.model import system_of
from pmmh.runs.archive import read_archive, write_archive
from pmmh.sampling.space import Space, prior_quantiles

pytestmark = pytest.mark.filterwarnings("ignore:The data say next to nothing")

FAMILY = {
    "a": "Normal(mu, half * tau)",
    "share": "LogitNormal(mu, 0.5)",
    "part": "Uniform(0, tau)",
    "mu": "Normal(1, 0.5)",
    "tau": "Gamma(4, 2)",
    "wild": "Cauchy(mu, 2)",
    "size": "HalfCauchy(tau)",
    "half": 0.5,
}


def drifting(parameters):
    """x(10) is Normal(10 a, 10)."""
    return pmmh.Model(
        t0=0,
        dt=10,
        states={"x": 0},
        parameters=parameters,
        equations={"dx": "a * dt + dW"},
        observations={"y": "Exact(x)"},
    )


def fit_to(value, parameters, **options):
    data = pd.DataFrame({"time": [10], "y": [value]})
    return pmmh.sample(drifting(parameters), data, seed=1, cores=1, progressbar=False, **options)


def levels(a, share, part, mu, tau, wild, size):
    """Under FAMILY these are independent and uniform."""
    return np.stack(
        [
            stats.norm.cdf(a, mu, tau / 2),
            stats.norm.cdf(special.logit(share), mu, 0.5),
            part / tau,
            stats.norm.cdf(mu, 1, 0.5),
            stats.gamma.cdf(tau, 4, scale=0.5),
            stats.cauchy.cdf(wild, mu, 2),
            stats.halfcauchy.cdf(size, scale=tau),
        ],
        axis=-1,
    )


def test_draws_follow_each_prior_given_its_parents():
    normals = np.random.default_rng(1).standard_normal((50, 7))
    system = system_of(drifting(FAMILY))
    positions, values = prior_quantiles(system.priors, normals)
    assert_allclose(levels(*values.T), special.ndtr(normals), rtol=1e-9)
    space = Space.of(system)
    assert_allclose(space.natural(positions), values, rtol=1e-9)
    assert_allclose(space.positions(values), positions, rtol=1e-9)


def test_dependent_priors_are_recovered_without_data():
    with pytest.warns(pmmh.FitWarning, match="next to nothing about part"):
        fit = fit_to(np.nan, FAMILY, draws=4000)
    found = levels(*(fit.posterior[name].values for name in list(FAMILY)[:-1]))
    assert_mean(batch_means(found), 1 / 2, 4, 0.01)
    assert_mean(batch_means((found - 0.5) ** 2), 1 / 12, 4, 0.003)

    line = pmmh.plots.prior_posterior(fit).axes[2].lines[0]
    x = line.get_xdata()[line.get_xdata() > 0]
    # The integral of Gamma(tau; 4, 2) / tau from x up.
    assert_allclose(line.get_ydata()[-len(x) :], 2 / 3 * stats.gamma.sf(2 * x, 3), atol=2e-3)


def test_data_inform_a_parent_through_its_child():
    fit = fit_to(13, {"a": "Normal(mu, 0.4)", "mu": "Normal(0, 1)"})
    variance = 100 * (1 + 0.16) + 10
    assert_mean(batch_means(fit.posterior["mu"].values), 10 * 13 / variance, 4, 0.02)
    found = pmmh.evidence(fit, seed=1)
    expected = stats.norm.logpdf(13, 0, np.sqrt(variance))
    assert abs(found.log_evidence - expected) < 4 * found.standard_error < 0.04


def log_gamma_level(u, shape, rate):
    """P(log x < u), by the leading term of its series where x underflows."""
    leading = np.exp(shape * (np.minimum(u, 0) + np.log(rate)) - special.gammaln(shape + 1))
    return np.where(u < -50, leading, special.gammainc(shape, rate * np.exp(np.minimum(u, 50))))


@pytest.mark.parametrize(
    ("prior", "value", "level"),
    [
        ("Gamma(0.001, 0.001)", 1e-200, log_gamma_level(np.log(1e-200), 0.001, 0.001)),
        ("Gamma(0.001, 0.001)", 0.1, stats.gamma.cdf(0.1, 0.001, scale=1000)),
        ("Gamma(1e-5, 1)", 1e-100, log_gamma_level(np.log(1e-100), 1e-5, 1)),
        ("InverseGamma(0.001, 0.001)", 1e200, 1 - log_gamma_level(np.log(1e-200), 0.001, 0.001)),
        ("Beta(0.001, 0.003)", 0.5, stats.beta.cdf(0.5, 0.001, 0.003)),
        ("LogNormal(0, 1000)", 1e100, stats.norm.cdf(np.log(1e100), 0, 1000)),
        ("LogitNormal(0, 100)", 0.999, stats.norm.cdf(special.logit(0.999), 0, 100)),
        ("LogUniform(1e-300, 1e300)", 1e150, 0.75),
    ],
)
def test_no_mass_is_lost_beyond_the_range_of_floats(prior, value, level):
    space = Space.of(system_of(drifting({"a": prior})))
    position = space.positions(np.array([[value]]))[0, 0]

    def mass(start, end):
        grid = np.linspace(start, end, 20_001)
        return integrate.simpson(np.exp(space.evaluate(grid[:, None])[1]), x=grid)

    assert_allclose([mass(-120, position), mass(position, 120)], [level, 1 - level], rtol=1e-6)
    assert_allclose(space.from_normals(special.ndtri([[level]])), position, rtol=1e-6, atol=1e-6)


def vague_gamma_reference(value):
    """The log evidence, and P(a > 0.1). Below 1e-9, a is as good as 0."""
    prior, likelihood = stats.gamma(0.001, scale=1000), stats.norm(value, np.sqrt(10)).pdf

    def mass(low, high):
        def density(u):
            return prior.pdf(np.exp(u)) * np.exp(u) * likelihood(10 * np.exp(u))

        return integrate.quad(density, np.log(low), np.log(high))[0]

    total = prior.cdf(1e-9) * likelihood(0) + mass(1e-9, 0.1) + mass(0.1, 10)
    return np.log(total), mass(0.1, 10) / total


@pytest.mark.filterwarnings("ignore:The evidence is unreliable")
def test_the_evidence_counts_a_prior_that_underflows():
    found = pmmh.evidence(fit_to(0, {"a": "Gamma(0.001, 0.001)"}), seed=1)
    assert abs(found.log_evidence - vague_gamma_reference(0)[0]) < 4 * found.standard_error < 0.03


def test_mass_that_underflows_keeps_its_weight_against_the_data():
    a = fit_to(13, {"a": "Gamma(0.001, 0.001)"}, draws=4000).posterior["a"].values
    assert_mean(batch_means(a > 0.1), vague_gamma_reference(13)[1], 4, 0.01)


@pytest.mark.filterwarnings("ignore::pmmh.FitWarning")
@pytest.mark.parametrize("is_released", [False, True])
def test_a_checkpoint_resumes_on_the_scale_that_it_was_made_with(is_released, tmp_path):
    parameters, path = {"a": "Gamma(0.01, 1)"}, tmp_path / "checkpoint.npz"
    with pytest.MonkeyPatch.context() as patch:
        if is_released:
            patch.setattr(Space.of.__func__, "__defaults__", (False,))
        first = fit_to(0, parameters, draws=100, checkpoint=path).posterior["a"].values
    if is_released:
        stored = read_archive(path)
        del stored.header["may_squeeze"]
        write_archive(path, stored)
    resumed = fit_to(0, parameters, draws=200, checkpoint=path).posterior["a"].values
    assert_allclose(resumed[:, :100], first, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters", [{"a": "Normal(0, tau)", "tau": "Gamma(4, 8)"}, {"a": "Gamma(0.001, 1)"}]
)
def test_calibration_passes(parameters):
    result = pmmh.calibrate(drifting(parameters), [10], replicates=60, seed=1, progressbar=False)
    assert result.passed and not result.failures
