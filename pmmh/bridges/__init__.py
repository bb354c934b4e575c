"""Proposals. Each is the Euler step conditioned on its own Gaussian guess about the future."""

from pmmh.bridges.forward import ForwardSimulation
from pmmh.bridges.guided import Guided
from pmmh.bridges.interface import Bridge, Lookahead, Step, Sweep
from pmmh.bridges.modified import ModifiedDiffusionBridge
from pmmh.bridges.residual import ResidualBridge
from pmmh.errors import suggest

__all__ = [
    "BUILT_IN",
    "Bridge",
    "Lookahead",
    "ResidualBridge",
    "Step",
    "Sweep",
    "bridge_or_auto",
    "find_bridge",
]

BUILT_IN: dict[str, Bridge] = {
    bridge.name: bridge
    for bridge in (
        ForwardSimulation(),
        ModifiedDiffusionBridge(),
        ResidualBridge("ode"),
        ResidualBridge("lna"),
        ResidualBridge("ode", bar=True),
        ResidualBridge("lna", bar=True),
        Guided(),
    )
}


def find_bridge(proposal: str | Bridge) -> Bridge:
    if isinstance(proposal, Bridge):
        return proposal
    if isinstance(proposal, type) and issubclass(proposal, Bridge):
        raise TypeError(f"Pass an instance of your bridge: proposal={proposal.__name__}(...).")
    name = "fs" if proposal == "bootstrap" else str(proposal)
    if name not in BUILT_IN:
        raise ValueError(
            f'Unknown proposal "{name}".{suggest(name, BUILT_IN)} '
            f"Choose from {', '.join(BUILT_IN)} and auto, or pass a pmmh.Bridge."
        )
    return BUILT_IN[name]


def bridge_or_auto(proposal: str | Bridge) -> Bridge | None:
    return None if proposal == "auto" else find_bridge(proposal)
