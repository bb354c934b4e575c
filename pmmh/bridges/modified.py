"""MDB, the modified diffusion bridge."""

from pmmh.bridges.interface import Bridge, Lookahead, Step


class ModifiedDiffusionBridge(Bridge):
    """Durham and Gallant (2002): hold drift and volatility at their present values."""

    name = "mdb"

    def lookahead(self, step: Step) -> Lookahead:
        tau = step.time_left
        return Lookahead(shift=tau * step.drift, covariance=tau * step.volatility)
