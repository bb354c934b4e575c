"""Paths as `simulate` and `predict` return them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pmmh.model.system import System


def paths_dataset(
    system: System,
    leading: dict[str, np.ndarray],
    labels: Sequence[str],
    times: np.ndarray,
    states: np.ndarray,
    observations: np.ndarray,
    own: np.ndarray,
    dt: float,
) -> xr.Dataset:
    """The arrays have the `leading` dimensions, and then one for the series.

    After that, `own` has the series parameter, and the others the time and the name. Without
    `labels` there is one series, and the result has no dimension for it.
    """
    dims = (*leading, "series")
    names = {"state": list(system.state_names), "column": list(system.columns)}
    paths = xr.Dataset(
        {
            "states": ((*dims, "time", "state"), states),
            "observations": ((*dims, "time", "column"), observations),
        },
        coords={**leading, **({"series": list(labels)} if labels else {}), "time": times, **names},
        attrs={"dt": dt},
    )
    for i, name in enumerate(system.series_parameters):
        paths[f"{name}_" if name in paths.variables else name] = dims, own[..., i]
    return paths if labels else paths.squeeze("series")
