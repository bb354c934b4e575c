"""Trees of arrays as netCDF files."""

from pathlib import Path
from typing import Any

import xarray as xr

from pmmh.errors import DataError
from pmmh.runs.saving import replacing


def as_tree(container: Any) -> Any:
    """ArviZ 0.x's container as xarray's. Anything else is xarray's already."""
    return container.to_datatree() if hasattr(container, "to_datatree") else container


def save_netcdf(container: Any, path: Path) -> None:
    """Through memory, since the HDF5 library does not fail cleanly on a full disk."""
    content = as_tree(container).to_netcdf(engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_bytes(content)


def load_netcdf(file: Path, what: str) -> xr.DataTree:
    """Read the file whole, and close it."""
    if not file.is_file():
        raise FileNotFoundError(f"{file}: there is no such {what}.")
    try:
        # In nanoseconds, xarray's default, dates reach only from 1678 to 2262.
        dates = xr.coders.CFDatetimeCoder(time_unit="us")
        return xr.load_datatree(file, engine="h5netcdf", decode_times=dates)
    except (OSError, ValueError, KeyError) as error:
        raise DataError(f"{file} is damaged, or is not a netCDF file: {error}") from None
