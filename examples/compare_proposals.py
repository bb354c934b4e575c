"""Race proposals on accurate counts of predators and prey, with and without correlation."""

from pathlib import Path

import pmmh

model = pmmh.load_model("lotka_volterra").replace(parameters={"noise": 1})
data = pmmh.read_data(Path(__file__).parent / "data" / "lv_sd1.csv").head(20)

# Forward simulation needs far more particles than this budget pays for, so it is cut off.
table = pmmh.compare_proposals(
    model, data, ["fs", "mdb", "rb-lna", "guided"], rho=[0, 0.99], budget=2e10, seed=1
)
print(table.drop(columns="run").round(2).to_string())

folder = Path("results")
folder.mkdir(exist_ok=True)
for plot in (pmmh.plots.efficiency, pmmh.plots.posteriors, pmmh.plots.filter_ess):
    plot(table).savefig(folder / f"{plot.__name__}.png")
print(f"The plots are in {folder}/.")
