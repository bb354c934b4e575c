"""From text to states, drift, volatility, observations and priors."""

from pmmh.model.build import on_clock, with_censoring
from pmmh.model.files import builtin_names, builtin_text, load_model, model_text
from pmmh.model.model import Model, model_from, system_of
from pmmh.model.parameters import check_parameters
from pmmh.model.series_values import check_series_parameters

__all__ = [
    "Model",
    "builtin_names",
    "builtin_text",
    "check_parameters",
    "check_series_parameters",
    "load_model",
    "model_from",
    "model_text",
    "on_clock",
    "system_of",
    "with_censoring",
]
