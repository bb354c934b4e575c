"""The kernels of the guide's passes over the series: back for the guides, and on for the path.

Each takes (constants, row, guide after the stage, mean, frozen reference, result, step).
"""

import numpy as np

from pmmh.bridges import backward
from pmmh.bridges.guided import Guide
from pmmh.bridges.sites import Belief, belief_layout, off_the_bounds
from pmmh.compiler.equations import Equations, fixed_constants
from pmmh.compiler.jumps import after_row
from pmmh.compiler.kernel import Kernel
from pmmh.compiler.ports import Layout, Port
from pmmh.compiler.trace import Graph
from pmmh.filtering.problem import row_layout, step_layout
from pmmh.model.system import System


def constants_layout(system: System) -> Layout:
    return Layout(constants=len(system.priors) + len(fixed_constants(system)))


def guide_layout(system: System) -> Layout:
    size = len(system.states)
    return Layout(matrix=(size, size), **dict.fromkeys(Guide._fields[1:], size))


def reference_layout(states: int) -> Layout:
    """A belief about the state, and a correction to the guide's slope."""
    layout = belief_layout(states)
    layout.add({"tilt": np.arange(states)})
    return layout


class GuidedPorts:
    """The ports that all of a filter's kernels begin with: (constants, row, guide).

    With `lanes`, each lane has its own constants and its own guide, for all the groups.
    """

    def __init__(self, system: System, lanes: bool) -> None:
        self.system, self.lanes, self.graph = system, lanes, Graph()
        self.equations = Equations(system, self.own(constants_layout(system))["constants"])
        self.row = Port(self.graph, row_layout(system))
        self.guide_port = self.own(guide_layout(system))
        self.guide = Guide(*(self.guide_port[name] for name in Guide._fields))

    def own(self, layout: Layout) -> Port:
        """Adds a port with one record for a whole filter."""
        return Port(self.graph, layout, accumulates=self.lanes)


def look_back(system: System, lanes: bool, *, is_step: bool) -> Kernel:
    """The guide before a stage, from the reference that enters it."""
    ports, size = GuidedPorts(system, lanes), len(system.states)
    mean, frozen = ports.own(Layout(mean=size))["mean"], Port(ports.graph, reference_layout(size))
    result = ports.own(guide_layout(system))
    stage = Port(ports.graph, step_layout(system)) if is_step else ports.row
    point = ports.equations.at(off_the_bounds(system, mean), stage["time"], stage["covariates"])
    ports.guide_port["inverse_noise"] = 1 / ports.guide.noise(point.root)
    before = (backward.before_step if is_step else backward.before_row)(
        ports.guide, ports.equations, stage, Belief(mean, frozen["covariance"])
    )
    result["matrix"], result["value"], result["centre"] = before.matrix, before.value, before.centre
    result["tilt"] = before.tilt + frozen["tilt"]
    return Kernel.of(ports.graph)


def follow(system: System, lanes: bool, *, is_step: bool) -> Kernel:
    """The reference's mean after a stage, given the frozen reference there."""
    ports, size = GuidedPorts(system, lanes), len(system.states)
    mean, frozen = ports.own(Layout(mean=size))["mean"], Port(ports.graph, reference_layout(size))
    result = ports.own(Layout(mean=size))
    if is_step:
        step, old = Port(ports.graph, step_layout(system)), frozen["mean"]
        belief = Belief(old, frozen["covariance"])
        result["mean"] = backward.guided_mean(ports.guide, ports.equations, step, mean, belief)
    else:
        result["mean"] = after_row(ports.equations, ports.row, mean)
    return Kernel.of(ports.graph)
