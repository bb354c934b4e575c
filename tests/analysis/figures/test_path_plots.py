import numpy as np
import pytest

import pmmh
from pmmh.analysis.figures.style import colour_of
from pmmh.bridges import BUILT_IN

PARAMS = {"c1": 0.5, "c2": 0.0025, "c3": 0.3}
SEEN = {"prey": 97.0, "predator": 72.0}


@pytest.fixture(scope="module")
def bridges():
    model = pmmh.load_model("lotka_volterra")
    return [
        pmmh.sample_bridges(model, PARAMS, 1, SEEN, proposal=name, paths=30, seed=1)
        for name in ("fs", "mdb")
    ]


def test_opacity_is_proportional_to_weight(bridges):
    figure = pmmh.plots.paths(bridges, count=20, observed=SEEN)
    assert [ax.get_ylabel() for ax in figure.axes] == ["prey", "", "predator", ""]
    for ax, one in zip(figure.axes[2:], bridges, strict=True):
        lines = [line for line in ax.lines if line.get_color() == colour_of(one.proposal)]
        weights = np.exp(one.log_weights[:20])
        np.testing.assert_allclose([line.get_alpha() for line in lines], weights / weights.max())
        np.testing.assert_array_equal(lines[3].get_ydata(), one.paths.sel(state="predator")[3])


def test_dated_paths_of_a_plug_in_with_an_awkward_name_can_be_drawn(lindstrom):
    bridge = lindstrom(0.1)
    bridge.name = r"$\mine$"
    model = pmmh.load_model("lotka_volterra").replace(t0="2020-01-01")
    dated = pmmh.sample_bridges(model, PARAMS, "2020-01-03", SEEN, proposal=bridge, paths=8, seed=1)
    assert pmmh.plots.paths(dated)._repr_png_().startswith(b"\x89PNG")


def test_mistakes_are_named(bridges):
    with pytest.raises(ValueError, match='Did you mean "prey"'):
        pmmh.plots.paths(bridges, observed={"pray": 1})
    with pytest.raises(TypeError, match="sample_bridges"):
        pmmh.plots.paths(bridges[0].paths)


def test_proposals_have_colours_of_their_own():
    names = [*BUILT_IN, "lindstrom(0.01)", "lindstrom(0.1)"]
    assert len({colour_of(name) for name in names}) == len(names)
