"""The models and data that the benchmarks share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from benchmarks.measuring import ROOT, progress

if TYPE_CHECKING:
    import pmmh

MODELS = ROOT / "benchmarks" / "models"
SHARED = ROOT.parent / "shared"  # where data that may not be shipped are looked for
TRUE_RATES = {"c1": 0.5, "c2": 0.0025, "c3": 0.3}
SD10_LOG_LIKELIHOOD = -431.28  # at the true rates, by brute force, good to 0.02


@dataclass(frozen=True)
class Workload:
    data: pd.DataFrame
    source: str = "lotka_volterra"
    noise: float | None = None

    def model(self) -> "pmmh.Model":
        import pmmh

        model = pmmh.load_model(self.source)
        if self.noise is None:
            return model
        unseen = {name: None for name in ("prey", "predator") if name not in self.data}
        return model.replace(parameters={"noise": self.noise}, observations=unseen)


def simulated() -> dict[str, Workload]:
    """Four views of one Lotka-Volterra path."""
    sd1, sd10 = (pd.read_csv(ROOT / "examples" / "data" / f"lv_sd{sd}.csv") for sd in (1, 10))
    return {
        "sd10": Workload(sd10, noise=10),
        "sd1": Workload(sd1, noise=1),
        "prey only": Workload(sd10[["time", "prey"]], noise=10),
        "every fifth row": Workload(sd1[sd1["time"] % 5 == 0], noise=1),
    }


def outbreaks(folder: Path | None) -> dict[str, Workload]:
    """Those of the two real outbreaks whose data, which we may not ship, are in the folder."""
    found, folder = {}, folder or SHARED / "data"
    for name, stem, columns in [
        ("Eyam", "eyam", ["time", "S", "I"]),
        ("boarding school", "boarding_school", ["time", "B"]),
    ]:
        if (path := folder / f"{stem}.csv").exists():
            found[name] = Workload(pd.read_csv(path)[columns], str(MODELS / f"{stem}.toml"))
        else:
            progress(f"Skipping {name}: give --data a folder that holds {stem}.csv")
    return found
