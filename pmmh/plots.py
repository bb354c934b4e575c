"""Figures. Each function returns a matplotlib Figure, to show in a notebook or `savefig`."""

from pmmh.analysis.figures.proposals import efficiency, filter_ess, paths, posteriors

__all__ = ["efficiency", "filter_ess", "paths", "posteriors"]
