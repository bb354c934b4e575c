"""Fit the first ten days of a real outbreak, and forecast the rest.

python examples/outbreak.py [PICTURE]
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np

import pmmh

HERE = Path(__file__).parent
TODAY = 10


def main(picture="outbreak.png"):
    data = pmmh.read_data(HERE / "data" / "tristan_da_cunha.csv")
    # All who have fallen ill are either infected or recovered, so the daily change is new cases.
    data["cases"] = (data["infected"] + data["recovered"]).diff()
    known, later = data[data["time"] <= TODAY], data[data["time"] > TODAY]

    model = pmmh.load_model(HERE / "outbreak.toml")
    model = model.replace(observations={"cases": "Poisson(increment(onset))"})
    fit = pmmh.sample(model, known, seed=1)
    print(az.summary(fit))
    print(pmmh.diagnose(fit))

    prediction = pmmh.predict(fit, np.arange(22), seed=2)
    to_come = prediction["observations"].sel(column="cases", time=later["time"].values).sum("time")
    low, median, high = to_come.quantile([0.05, 0.5, 0.95]).values
    print(f"Cases after day {TODAY}: forecast {median:.0f} (90% interval {low:.0f} to {high:.0f}).")
    print(f"There were {later['cases'].sum():.0f}.")

    figure = pmmh.plots.forecast(fit, prediction)
    for ax, column in zip(figure.axes, ["infected", "cases"], strict=False):
        ax.plot(later["time"], later[column], "o", ms=4, mfc="white", mec="#222222", mew=0.9)
    figure.axes[1].legend(figure.axes[1].lines[-1:], ["Held back"], frameon=False, fontsize=9)
    for ax in figure.axes[2:]:
        ax.set_xlabel("day")
    figure.savefig(picture, dpi=150)
    print(f"Wrote {picture}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
