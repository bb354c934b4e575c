"""What SBML's elements become. The expected values follow from its specification."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy

import pmmh
from pmmh.cli import main
from pmmh.model import system_of
from pmmh.model.expressions import FUNCTIONS
from pmmh.model.functions import IN_FLOATS, Where
from pmmh.model.system import TIME

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def evaluate(expression, values):
    if expression.is_Symbol:
        return values[expression]
    if expression.is_Number:
        return float(expression)
    parts = [evaluate(each, values) for each in expression.args]
    functions = IN_FLOATS | {
        sympy.Add: lambda *x: sum(x),
        sympy.Mul: lambda *x: math.prod(x),
        Where: lambda a, b, x, y: x if a < b else y,
    }
    return functions[expression.func](*parts)


def at_start(model, time=0.0, **states):
    """The initial value, the drift and the noise's variance of each state."""
    system = system_of(model)
    values = {system.symbols[name]: x for name, x in system.fixed.items()} | {TIME: time}
    values |= {x.symbol: states.get(x.name, evaluate(x.initial, values)) for x in system.states}
    roots = np.array([[evaluate(x, values) for x in row] for row in system.amplitudes])
    noise = ((system.loadings @ roots) ** 2).sum(axis=1) if roots.size else 0.0
    table = {
        "initial": [values[x.symbol] for x in system.states],
        "drift": [evaluate(x, values) for x in system.drift],
        "variance": noise,
    }
    return pd.DataFrame(table, system.state_names)


def assert_state(model, name, initial, drift, variance, **where):
    found = at_start(model, **where).loc[name].tolist()
    assert found == pytest.approx([initial, drift, variance])


CELL = """
function hill(x, n) x^n / (4^n + x^n) end
model cell()
  compartment V = 2
  species A in V, B in V, $food in V
  substanceOnly species C in V
  A = 3 * scale; B = 4; C = 50; food = 7
  scale = 2 * base; base = 1; k = 0.5
  total := A + B
  make: food => 2 A; V * k * food * hill(B, 2)
  bind: A + C => 1.5 B; k * total * C
  at (time >= 2): A = A + 1, k = 0
end
"""


def test_amounts_concentrations_functions_rules_and_boundary_species(imported):
    model = imported(CELL)
    make, bind = 2 * 0.5 * 7 * 0.5, 0.5 * (6 + 4) * 50
    assert (model.t0, model.name) == (0, "cell")
    assert_state(model, "A", 12, 2 * make - bind, 4 * make + bind)
    assert_state(model, "B", 8, 1.5 * bind, 2.25 * bind)
    assert_state(model, "C", 50, -bind, bind)
    assert_state(model, "food", 14, 0, 0)
    assert_state(model, "k", 0.5, 0, 0)
    assert dict(model.observations) == {x: f"Exact({x})" for x in ("A", "B", "C", "food")}
    # An initial assignment follows the parameters that it uses.
    assert at_start(model.replace(parameters={"base": 2})).loc["A", "initial"] == 24
    system = system_of(model)
    [event] = system.events
    assert (event.at, event.observed_after) == ((2,), True)
    values = {system.states[0].symbol: 10, system.symbols["V"]: 2}
    assert {x: evaluate(y, values) for x, y in event.changes.items()} == {"A": 12, "k": 0}


def test_level_2_means_the_same_and_its_default_unit_is_the_mole(imported):
    expected = at_start(imported(CELL))
    with pytest.warns(UserWarning, match='cell.xml: .* "mole", but the noise .* counts'):
        found = at_start(imported(CELL, level=2))
    pd.testing.assert_frame_equal(found, expected)


def test_tiny_amounts_are_doubted(imported):
    with pytest.warns(UserWarning, match='"A" starts at 0.002'):
        model = imported("compartment V = 1e-3; species A in V = 2; A => ; A")
    assert [each.kind for each in system_of(model).doubts] == ["sbml"]
    assert not system_of(model.replace(parameters={"V": 1000})).doubts


def test_a_doubt_about_the_file_reaches_the_check_and_a_saved_fit(exported, tmp_path, capsys):
    path = exported("species A = 100; k = 0.5; R: A => ; k * A", level=2)
    with warnings.catch_warnings(action="always"):
        assert main(["check", str(path)]) == 0
    printed = capsys.readouterr()
    assert printed.out.count('"mole"') == printed.err.count('"mole"') == 1

    with pytest.warns(UserWarning, match='"mole"'):
        model = pmmh.load_model(path)
    model = model.replace(parameters={"k": "Gamma(2, 4)"}, observations={"A": "Normal(A, 5)"})
    model = pickle.loads(pickle.dumps(model))
    data = pd.DataFrame({"time": [1, 2], "A": [60, 37]})
    options = {"draws": 20, "tune": 20, "chains": 1, "proposal": "fs", "particles": 50}
    with pytest.warns(pmmh.FitWarning):
        fit = pmmh.sample(model, data, dt=0.1, seed=1, progressbar=False, **options)
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    assert pmmh.diagnose(tmp_path / "fit.nc")[0].kind == "sbml"
    assert not system_of(model.replace(states={"A": 6000})).doubts


@pytest.mark.parametrize(
    "scheme, law, forward, backward",
    [
        ("A -> B", "f * A - b * B", 20, 12),
        ("A -> B", "-b * B + f * A", 20, 12),
        ("A -> B", "-(b * B - f * A)", 20, 12),
        ("A -> B", "2 * (f * A - b * B) / (1 + A + B - 5)", 4, 2.4),
        ("A -> B", "f * A * (1 - B / (A * b))", 20, 8 / 3),
        ("A -> B", "(1 - 1 / b) * (f * A - b * B)", 40 / 3, 8),
        ("A -> B", "net", 20, 12),
        ("A -> B", "law(A, B)", 10, 4),
        ("A -> B", "(5 - A) * f - b * B", 0, 22),  # a part that is itself negative
        ("A -> B", "f * A", 20, 0),
        ("A -> B", "(1 - 1 / b) * A", 20 / 3, 0),
        ("A -> ", "f * (A - b)", 20, 6),
        ("A -> ", "b - f", 3, 2),
        ("2 A -> B", "f * A * (A - 1) / 2", 90, 0),
        ("2 A -> B", "f * A * (A - 1) / 2 - b * B", 90, 12),
        ("A => ", "f * (A - b)", 14, 0),
    ],
)
def test_both_directions_add_noise(imported, scheme, law, forward, backward):
    model = imported(
        f"function law(x, y) x - y end; species A = 10, B = 4; f = 2; b = 3\n"
        f"net := f * A - b * B; R: {scheme}; {law}"
    )
    n = 2 if scheme.startswith("2") else 1
    assert_state(model, "A", 10, n * (backward - forward), n**2 * (forward + backward))


def test_a_reversible_law_of_another_shape_keeps_its_backward_flow(imported):
    with pytest.warns(UserWarning, match='"R" is reversible, but its law is not'):
        model = imported("A = 10; B = 4; R: A -> B; ln(A / B)")
    assert_state(model, "B", 4, math.log(0.25), math.log(4), A=1)


def test_an_irreversible_net_rate_is_doubted(imported):
    with pytest.warns(UserWarning, match='"R" is irreversible, but'):
        imported("A = 10; B = 4; R: A => B; 2 * A - 3 * B")


def test_a_local_parameter_hides_a_global_one(imported):
    local = '<listOfLocalParameters><localParameter id="k" value="7"/></listOfLocalParameters>'
    text = "A = 10; k = 2; R_k = 1; R: A => ; k * A * R_k; y' = k + R; y = 0"
    model = imported(text, ("</kineticLaw>", f"{local}</kineticLaw>"))
    assert model.parameters["R_k_"] == 7
    assert_state(model, "y", 0, 2 + 70, 0)


def test_a_rate_rule_for_a_concentration_in_a_growing_compartment(imported):
    model = imported("compartment V = 2; V' = 3; species A in V = 5, B in V = 4; A' = -A + time")
    assert_state(model, "A", 10, 2 * (-5 + 1) + 5 * 3, 0, time=1)
    assert_state(model, "B", 8, 0, 0)


def test_initial_assignments_see_other_states_at_time_zero(imported):
    model = imported("species A = 3, B; B = 2 * r + time; r := A + 1; k = B; A => B; k")
    assert_state(model, "B", 8, 8, 8, A=100)


def test_a_species_with_a_rule_is_observed_if_it_can_be(imported):
    with pytest.warns(UserWarning, match='"square" has no observation'):
        model = imported("species A = 3, twice, square; twice := 2 * A; square := A^2; A => ; A")
    assert set(model.observations) == {"A", "twice"}
    assert "square" in model.definitions


FORMULAS = {
    "a - (b - x) - -x + (-x)^2 - x^2": lambda a, b, x: a - (b - x) + x,
    "a / (b * x) / (a / b) * -(a + b)": lambda a, b, x: a / (b * x) / (a / b) * -(a + b),
    "(a^b)^x + a^(b^x) + a^-x": lambda a, b, x: (a**b) ** x + a ** (b**x) + a**-x,
    "root(3, a) + sqrt(b) + log(a, b) + log10(a) + ln(b)": lambda a, b, x: (
        a ** (1 / 3) + b**0.5 + math.log(b, a) + math.log10(a) + math.log(b)
    ),
    "floor(-x) + 2 * ceil(x) + abs(-x) + min(a, b, x) * max(a, b)": lambda a, b, x: 1 + 4 * x,
    "10 * rem(-7, b) + quotient(-7, b)": lambda a, b, x: -12,
    "sinh(x) + 2 * cosh(x) + 3 * tanh(x) + 4 * sech(x) + 5 * csch(x) + coth(x)": lambda a, b, x: (
        math.sinh(x) + 2 * math.cosh(x) + 3 * math.tanh(x)
        + 4 / math.cosh(x) + 5 / math.sinh(x) + 1 / math.tanh(x)
    ),
    "sec(x) + 2 * csc(x) + 3 * cot(x) + tan(x) + pi * exponentiale": lambda a, b, x: (
        1 / math.cos(x) + 2 / math.sin(x) + 3 / math.tan(x) + math.tan(x) + math.pi * math.e
    ),
    "piecewise(1, a > b, 2, x < a && !(a == b), 3)": lambda a, b, x: 2,
    "piecewise(1, a >= b, 2, a < b) + piecewise(10, false, 20, x, 30)": lambda a, b, x: 22,
    "(a != b) + 2 * xor(a < b, x < b) + 4 * lt(x, a, b) + 8 * implies(a > b, false)": lambda *_: 13,
    "(a < b || a > x) + 2 * (a == 2) + avogadro * 1e-23": lambda *_: 3 + 6.02214179,
}  # fmt: skip


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_keep_their_values(imported, formula):
    model = imported(f"a = 2; b = 3; x = 0.7; x' = {formula}")
    assert_state(model, "x", 0.7, FORMULAS[formula](2, 3, 0.7), 0)


def test_a_long_sum_is_not_deep(imported):
    model = imported("x = 1; x' = " + " + ".join(f"{i} * x" for i in range(1, 301)))
    assert_state(model, "x", 1, 300 * 301 / 2, 0)


@pytest.mark.parametrize(
    "trigger, at",
    [
        ("time > 3", 3),
        ("2 * T <= time", 8),
        ("time == T", 4),
        ("time >= 1 && time < 5 && time > 2", 2),
        ("time > 0", 0),
        ("time >= 0, t0 = false", 0),
        ("time < 1, t0 = false", 0),
        ("time >= 0", None),
        ("time > 2 && time <= 2", None),
    ],
)
def test_an_event_fires_when_its_trigger_turns_true(imported, trigger, at):
    text = f"x = 1; x' = 0; T = 4; E: at {trigger}: x = 2"
    if at is None:
        with pytest.warns(UserWarning, match='"E" never fires'):
            assert not imported(text).events
    else:
        assert system_of(imported(text)).events[0].at == (at,)


def test_any_id_works(imported):
    ids = [
        *("t", "dt", "dW", "dW_1", "W", "t_", "time", "pi", "inf", "chain", "draw", "E1", "e"),
        *("not", "and", "or", "lambda", "Normal", "Exact", "t0", "series", "_0", *FUNCTIONS),
    ]
    stand_ins = [f"q{i}q" for i in range(len(ids))]
    law = " + ".join(f"{i + 1} * {x}" for i, x in enumerate(stand_ins))
    law = f"piecewise(({law}) * exp(0 * time), {' && '.join(f'{x} > 0' for x in stand_ins)}, pi)"
    edits = [*zip(stand_ins, ids, strict=True)]
    rate = sum(range(1, len(ids) + 1)) * 2
    for kind in ("species", "const"):
        text = "".join(f"{kind} {x} = 2; " for x in stand_ins) + f"X = 5; R: X => ; {law}"
        model = imported(text, *edits)
        assert_state(model, "X", 5, -rate, rate)
        if kind == "species":
            assert set(model.observations) == {*ids, "X", "time_"} - {"time"}
    text = "".join(f"species {x} = 2; {x}' = 3; " for x in stand_ins)
    assert at_start(imported(text, *edits))["drift"].tolist() == [3] * len(ids)


def test_the_printed_file_is_the_same_model(exported, tmp_path, capsys):
    path = exported(CELL)
    assert main(["models", str(path)]) == 0
    (tmp_path / "cell.toml").write_text(capsys.readouterr().out)
    assert pmmh.load_model(tmp_path / "cell.toml") == pmmh.load_model(path)


@pytest.mark.parametrize("encoding", ["UTF-16", "ISO-8859-1", "utf-8-sig"])
def test_other_encodings_and_suffixes_load(exported, tmp_path, encoding):
    path = exported('A = 3; A => ; A; A is "Protéine"')
    xml = path.read_text(encoding="utf-8").replace("UTF-8", encoding)
    (tmp_path / "cell.txt").write_text(xml, encoding=encoding)
    assert pmmh.load_model(tmp_path / "cell.txt") == pmmh.load_model(path)


@pytest.mark.slow
def test_an_imported_model_is_fitted_from_the_command_line(exported, tmp_path):
    """With one Euler step a row and exact counts, the posterior is an integral in one variable."""
    path = exported("X = 400; birth = 50; death = 1; => X; birth; X => ; death * X")
    rng, x = np.random.default_rng(1), [400.0]
    for _ in range(30):
        x.append(x[-1] + 50 - 0.2 * x[-1] + np.sqrt(50 + 0.2 * x[-1]) * rng.standard_normal())
    pd.DataFrame({"time": range(1, 31), "X": x[1:]}).to_csv(tmp_path / "x.csv", index=False)
    arguments = ["--set", "death=Uniform(0.1, 0.3)", "--dt", "1", "--seed", "1", "--quiet"]
    out = tmp_path / "fit"
    assert main(["fit", str(path), str(tmp_path / "x.csv"), *arguments, "--out", str(out)]) == 0

    grid, x = np.linspace(0.1, 0.3, 2001), np.array(x)[:, None]
    variance = 50 + grid * x[:-1]
    logs = -0.5 * ((np.diff(x, axis=0) - 50 + grid * x[:-1]) ** 2 / variance + np.log(variance))
    weights = np.exp(logs.sum(axis=0))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    draws = pmmh.load_fit(out)["posterior"]["death"]
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(400)
    assert draws.std() == pytest.approx(sd, rel=0.15)
