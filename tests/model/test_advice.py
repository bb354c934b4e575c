"""Names from other tools get their true equivalent, or none."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pmmh import Model, ModelError, load_model
from pmmh.model import system_of
from pmmh.model.families import frozen
from pmmh.model.functions import on_arrays

BASE = Model(
    t0=0,
    states={"X": 1, "V": 1},
    parameters={"x": 0.3, "y": 1.7, "p": 0.2, "beta": 1},
    equations={"dV": "dt"},
)


def complaint(**change):
    with pytest.raises(ModelError) as error:
        BASE.replace(**change)
    return str(error.value)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("ln(x)", np.log(0.3)),
        ("log2(x)", np.log2(0.3)),
        ("log1m(x)", np.log(0.7)),
        ("pow(x, y)", 0.3**1.7),
        ("square(x)", 0.09),
        ("plogis(x)", special.expit(0.3)),
        ("inv_logit(x)", special.expit(0.3)),
        ("qlogis(p)", special.logit(0.2)),
        ("inv_cloglog(x)", stats.gumbel_l.cdf(0.3)),
        ("log_sum_exp(x, y)", np.logaddexp(0.3, 1.7)),
        ("log1p_exp(x)", np.logaddexp(0, 0.3)),
        ("sinh(x)", np.sinh(0.3)),
        ("cosh(x)", np.cosh(0.3)),
        ("asinh(x)", np.arcsinh(0.3)),
        ("arctanh(x)", np.arctanh(0.3)),
        ("hypot(x, y)", np.hypot(0.3, 1.7)),
        ("pmax(x, y)", 1.7),
        ("ceiling(x)", 1),
    ],
)
def test_the_advice_on_a_function_has_its_value(call, expected):
    message = complaint(definitions={"z": call})
    advice = re.search(r"Write (.*)\.$", message)[1]
    assert complaint(parameters={"z": call}).endswith(f"Write {advice}.")
    system = system_of(BASE.replace(equations={"dX": f"({advice}) * dt"}))
    values = {system.symbols[name]: value for name, value in system.fixed.items()}
    assert_allclose(on_arrays(system.drift[0], values), expected)


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("Gamma(shape=2, scale=3)", stats.gamma(2, scale=3)),
        ("Gamma(2, scale=1 + 2)", stats.gamma(2, scale=3)),
        ("Gamma(alpha=2, beta=4)", stats.gamma(2, scale=0.25)),
        ("Normal(mu=1, tau=4)", stats.norm(1, 0.5)),
        ("Normal(1, var=2^2)", stats.norm(1, 2)),
        ("LogNormal(s=0.5, scale=3)", stats.lognorm(s=0.5, scale=3)),
        ("Exponential(scale=4)", stats.expon(scale=4)),
        ("StudentT(nu=3, sigma=2, mu=1)", stats.t(3, 1, 2)),
        ("Beta(shape1=2, shape2=5)", stats.beta(2, 5)),
    ],
)
def test_the_advice_on_keywords_keeps_the_distribution(text, reference):
    advice = re.search('Write "(.*)"', complaint(parameters={"z": text}))[1]
    prior = system_of(BASE.replace(parameters={"z": advice})).priors["z"]
    assert_allclose(frozen(prior).ppf([0.1, 0.8]), reference.ppf([0.1, 0.8]))


@pytest.mark.parametrize(
    ("table", "text", "advice"),
    [
        ("parameters", "dlnorm(0, 1)", "LogNormal(meanlog, sdlog)"),
        ("parameters", "lognorm(1)", "LogNormal(log(scale), s)"),
        ("parameters", "gamma(2, 1)", "rate is 1 / scale"),
        ("parameters", "beta(2, 2)", '"Beta"'),
        ("parameters", "inv_gamma(2, 2)", "InverseGamma(shape, scale)"),
        ("parameters", "student_t(3, 0, 1)", '"StudentT"'),
        ("parameters", "Nromal(0, 1)", '"Normal"'),
        ("parameters", "pm.Normal(0, 1)", "no dot"),
        ("observations", "dnbinom(2, mu=X)", "NegativeBinomial(mean, size)"),
        ("observations", "neg_binomial_2(X, 2)", "NegativeBinomial(mu, phi)"),
        ("observations", "poisson_log(X)", "Poisson(exp(alpha))"),
        ("observations", "ZeroInflatedPoisson(p, X)", "psi is 1 - p_zero"),
        ("observations", "Poison(X)", '"Poisson"'),
        ("definitions", "ifelse(t < 1, 0, 1)", "where(a < b, x, y)"),
        ("definitions", "0 if t < 1 else 1", "where(a < b, x, y)"),
        ("definitions", "where(t < 1 & t > 0, 0, 1)", '"and"'),
        ("definitions", "t %% 7", '"%" once'),
        ("definitions", "sqtr(x)", '"sqrt"'),
        ("definitions", "sin(time * PI)", "Write t for time and pi for PI."),
        ("definitions", "e^x", "exp(1) for e"),
        ("definitions", "X(t) + V[t]", "X for X(t) and V for V[t]"),
        ("definitions", "dV", "write out its terms"),
        ("parameters", "TruncatedNormal(0, 1, 0, Inf)", "Write inf for Inf."),
    ],
)
def test_other_advice(table, text, advice):
    assert advice in complaint(**{table: {"z": text}})


@pytest.mark.parametrize(
    "text",
    [
        *(f"2 * {name}(x)" for name in ("asin", "atan", "acos", "erf", "lgamma", "sinc", "logb")),
        *(f"{name}(1, 2)" for name in ("HalfStudentT", "LogGamma", "InverseGaussian", "Logistic")),
        *(f"{name}(1, 2)" for name in ("SkewNormal", "dweibull", "LogLogistic", "BetaPrime")),
        *("LogNormal(mean=5, sd=1)", "Gamma(mu=2, sigma=1)", "Uniform(loc=1, scale=2)"),
    ],
)
def test_a_mere_likeness_is_not_offered(text):
    assert not re.search("Did you mean|Write", complaint(parameters={"z": text}))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("X_t * dt + dB_t", "X for X_t and dW for dB_t"),
        ("dw1 + dw2", "dW1 for dw1 and dW2 for dw2"),
        ("dB + dW", "dW_B for dB"),
        ("dB + dZ", "dW for dB and dW_Z for dZ"),
        ("1 - X", '"(1 - X) * dt"'),
    ],
)
def test_all_of_an_equations_spellings_come_at_once(text, advice):
    assert advice in complaint(equations={"dX": text})


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ('dX/dt = "1 - X"  # growth', "(1 - X) * dt"),
        ("dX / dt = 1 - X", "(1 - X) * dt"),
        ('"dX/dt" = "time - X(t)"', "(t - X) * dt"),
        ('X\' = "-X"', "(-X) * dt"),
        ('dXdt = "-X"', "(-X) * dt"),
        ('dX_t = "-X_t * dt + dB_t"', "-X * dt + dW"),
    ],
)
def test_a_derivative_is_mended_in_one_step(line, meant, tmp_path):
    path, start = tmp_path / "model.toml", "t0 = 0\nstates = { X = 1 }\n[equations]\n"
    path.write_text(start + line)
    with pytest.raises(ModelError) as error:
        load_model(path)
    path.write_text(start + re.search(r"rite (dX = .*)\.$", str(error.value))[1])
    assert load_model(path).equations == {"dX": meant}
