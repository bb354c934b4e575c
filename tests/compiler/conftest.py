import numpy as np
import pytest

from pmmh.compiler.kernel import Kernel
from pmmh.compiler.ports import LANES, Layout, Port, from_lanes, to_lanes
from pmmh.compiler.trace import Graph


@pytest.fixture(scope="session")
def compiled():
    """Trace `formula`, and run its kernel on arrays whose first axis is spread over the lanes."""

    def run(formula, *arrays):
        arrays = [np.asarray(array, dtype=float) for array in arrays]
        graph, count = Graph(), len(arrays[0])
        ports = [Port(graph, Layout(x=array.shape[1:]), lanes=True) for array in arrays]
        result = np.asarray(formula(*(port["x"] for port in ports)), dtype=object)
        Port(graph, Layout(x=result.shape), lanes=True)["x"] = result
        inputs = [to_lanes(array.reshape(count, -1)) for array in arrays]
        output = np.zeros((len(inputs[0]), result.size, LANES))
        Kernel.of(graph)(len(output), *inputs, output)
        return from_lanes(output, count).reshape(count, *result.shape)

    return run
