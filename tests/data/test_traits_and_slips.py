"""Slips in a table of several series: codes for missing constants, and labels spelt two ways."""

import pandas as pd
import pytest
from panels import DRIFTING

import pmmh
from pmmh.data import align
from pmmh.model import system_of


def aligned(prior, weight):
    model = DRIFTING.replace(covariates={"WT": "step"}, series_parameters={"b": prior})
    data = pd.DataFrame({"id": ["a", "b"], "time": 1, "y": 1.0, "WT": [70, weight]})
    return align(system_of(model), data)


@pytest.mark.parametrize(
    ("prior", "weight"),
    [
        ("LogNormal(mu + 0.75 * log(WT / 70), omega)", -99),
        ("LogNormal(mu + 0.75 * log(WT / 70), omega)", 0),
        ("Normal((WT / 70)^mu, omega)", -99),
        ("Normal(mu / WT, omega)", 0),
    ],
)
def test_a_constant_that_breaks_a_distribution_is_named(prior, weight):
    with pytest.raises(pmmh.DataError, match=f'series "b": with WT = {weight}, .* of b'):
        aligned(prior, weight)


def test_a_formula_may_allow_for_such_a_code():
    panel = aligned("Normal(mu + where(WT > 0, log(WT / 70), 0), omega)", -99)
    assert panel.traits.tolist() == [[70], [-99]]


@pytest.mark.parametrize(("rows", "kinds"), [(1, ["labels"]), (2, [])])
def test_one_row_under_all_but_the_same_label_is_doubted(rows, kinds):
    data = pd.DataFrame({"id": ["007"] * 3 + ["7"] * rows, "time": range(1, 4 + rows), "y": 1.0})
    assert [doubt.kind for doubt in align(system_of(DRIFTING), data).doubts] == kinds
