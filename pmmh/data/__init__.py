"""Files and tables -> observations on the model's clock."""

from pmmh.data.alignment import align, system_for
from pmmh.data.clock import Clock
from pmmh.data.covariate_table import open_covariates
from pmmh.data.covariates import step_covariates
from pmmh.data.extension import blank_panel, blank_series, with_times
from pmmh.data.files.reading import read_data
from pmmh.data.files.writing import write_csv
from pmmh.data.labels import a_few, given_labels
from pmmh.data.panel import Data, Panel, members_of, panel_of
from pmmh.data.series import Covariate, Series
from pmmh.data.storage import from_dataset, to_dataset

__all__ = [
    "Clock",
    "Covariate",
    "Data",
    "Panel",
    "Series",
    "a_few",
    "align",
    "blank_panel",
    "blank_series",
    "from_dataset",
    "given_labels",
    "members_of",
    "open_covariates",
    "panel_of",
    "read_data",
    "step_covariates",
    "system_for",
    "to_dataset",
    "with_times",
    "write_csv",
]
