"""FS, the proposal of the bootstrap filter."""

from pmmh.bridges.interface import Bridge, Step


class ForwardSimulation(Bridge):
    """Pedersen (1995): take no notice of the coming observation."""

    name = "fs"

    def lookahead(self, step: Step) -> None:
        return None
