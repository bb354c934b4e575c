"""Files and tables -> observations on the model's clock."""

from pmmh.data.alignment import align, system_for
from pmmh.data.clock import Clock
from pmmh.data.covariates import step_covariates
from pmmh.data.extension import blank_series, with_times
from pmmh.data.files.reading import read_data
from pmmh.data.files.writing import write_csv
from pmmh.data.panel import Data, Panel, members_of
from pmmh.data.series import Covariate, Series
from pmmh.data.storage import from_dataset, to_dataset

__all__ = [
    "Clock",
    "Covariate",
    "Data",
    "Panel",
    "Series",
    "align",
    "blank_series",
    "from_dataset",
    "members_of",
    "read_data",
    "step_covariates",
    "system_for",
    "to_dataset",
    "with_times",
    "write_csv",
]
