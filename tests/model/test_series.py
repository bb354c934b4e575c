"""Models of several series."""

import json
import pickle

import pytest

import pmmh
from pmmh import Model, ModelError
from pmmh.model import display, model_from, system_of

POPULATION = Model(
    t0=0,
    series="id",
    states={"x": 0},
    series_parameters={"b": "Normal(a, omega)", "a": "Normal(typical, scale)"},
    parameters={"mu": "Normal(0, 1)", "scale": 2, "omega": "HalfNormal(1)"},
    covariates={"rain": "linear", "weight": "step"},
    definitions={"typical": "mu + log(weight / 70)"},
    equations={"dx": "(a + b * rain) * dt + dW"},
    observations={"y": "Normal(x, 1)"},
)
SINGLE = 't0 = 0\n[states]\nx = 0\n[equations]\ndx = "dW"\n[observations]\ny = "Normal(x, 1)"\n'


def test_shared_parameters_come_first_and_covariates_are_no_parents():
    system = system_of(POPULATION)
    assert list(system.priors) == ["mu", "omega", "b", "a"]
    assert (system.shared, system.series_parameters) == (("mu", "omega"), ("b", "a"))
    assert (system.series, system.traits) == ("id", ("weight",))
    assert system.priors["a"].parents == ("mu",)
    assert system.priors["a"].arguments[1] == 2.0
    assert system.priors["b"].parents == ("a", "omega")
    assert not system.doubts


def test_the_model_is_replaced_stored_and_pickled_whole():
    assert POPULATION.series == "id"
    assert list(POPULATION.series_parameters) == ["b", "a"]
    assert pickle.loads(pickle.dumps(POPULATION)) == POPULATION
    assert model_from(json.loads(json.dumps(system_of(POPULATION).tables))) == POPULATION
    assert POPULATION.replace(series="mouse") != POPULATION
    pooled = POPULATION.replace(
        series_parameters={"a": None, "b": None}, parameters={"a": "Normal(0, 1)", "b": 0}
    )
    assert (pooled.series, system_of(pooled).traits) == ("id", ())
    assert pooled.replace(series=None).series is None


def test_every_display_shows_what_each_series_has():
    assert "free: mu, omega; for each id: b, a" in repr(POPULATION)
    lines = display.text_lines(system_of(POPULATION))
    assert lines[lines.index("Each series") + 1 :][:2] == [
        "  series = data, column id",
        "  b      ~ Normal(mean=a, sd=omega)",
    ]
    assert "Each series" in POPULATION._repr_html_()
    assert "Each series" in POPULATION._repr_latex_()
    assert "<b>" not in POPULATION.replace(series="<b>")._repr_html_()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"series": None}, 'series: it is missing.*Write series = "id"'),
        ({"series": 3}, "series: expected the name of a column"),
        ({"series": "y"}, 'the column "y" is observed'),
        ({"series": "time"}, "holds the times"),
        ({"series_parameters": {"b": 1.5}}, r"\] b: 1.5 is not a distribution.*\[parameters\]"),
        ({"series_parameters": {"b": "2 * a"}}, r"Move an expression to \[definitions\]"),
        ({"series_parameters": {"b": "Normal(x, 1)"}}, '"x" is a state'),
        ({"series_parameters": {"b": "Normal(t, 1)"}}, '"t" is the time'),
        ({"series_parameters": {"a": "Normal(b, 1)"}}, r"series_parameters\].*depends on itself"),
        ({"series_parameters": {"mu": "Normal(0, 1)"}}, r"also in \[parameters\]"),
        ({"series_parameters": {"draw": "Normal(0, 1)"}}, "reserved for a dimension"),
        ({"series_parameters": {"series": "Normal(0, 1)"}}, "reserved for a dimension"),
        ({"parameters": {"series": "Normal(0, 1)"}}, "reserved for a dimension"),
        ({"parameters": {"c": "Normal(a, 1)"}}, '"a", which differs between series'),
        ({"parameters": {"c": "Normal(typical, 1)"}}, '"weight" is a covariate'),
        ({"events": {"e": {"at": "a", "set": {"x": 0}}}}, '"a", which is estimated'),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(ModelError, match=message):
        POPULATION.replace(**changes)


@pytest.mark.parametrize("table", ["states", "equations", "observations"])
@pytest.mark.parametrize("more", ["", '[series_parameters]\na = "Normal(0, 1)"\n'])
def test_the_setting_inside_a_table_is_sent_to_the_top(table, more, tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(SINGLE.replace(f"[{table}]\n", f'[{table}]\nseries = "id"\n') + more)
    with pytest.raises(ModelError, match=rf"\[{table}\].* above the first table"):
        pmmh.load_model(path)


def test_without_the_setting_series_is_a_name_like_any_other():
    tables = {
        "t0": 0,
        "states": {"x": 0},
        "parameters": {"series": "HalfNormal(1)"},
        "equations": {"dx": "series * dW"},
        "observations": {"series": "Normal(x, 1)"},
    }
    system = system_of(model_from(tables))
    assert (system.series, system.shared, system.columns) == (None, ("series",), ("series",))


def test_a_series_prior_that_its_parents_put_out_of_range_is_doubted():
    (doubt,) = system_of(POPULATION.replace(series_parameters={"b": "Normal(0, mu)"})).doubts
    assert "[series_parameters] b: Normal's sd is negative" in doubt.problem
