"""Bayesian inference for stochastic differential equations from sparse, noisy, partial data."""

import lazy_loader

from pmmh import former_names

__version__ = "0.2.0"

# Names load on first use, so that `pmmh models` and a worker's start do not wait for all of them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

former_names.register()
