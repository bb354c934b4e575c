"""What a row does to the state once it has been observed: increments start afresh."""

import numpy as np

from pmmh.compiler import linalg, ops
from pmmh.compiler.equations import Equations
from pmmh.compiler.ports import Port


def after_row(equations: Equations, row: Port, state: np.ndarray) -> np.ndarray:
    point = equations.at(state, row["time"], row["covariates"])
    return ops.choose(row["reset"] > 0, point.reset(state), state)


def after_row_jacobian(equations: Equations, row: Port, state: np.ndarray) -> np.ndarray:
    point = equations.at(state, row["time"], row["covariates"])
    matrix = linalg.identity(len(state))
    for i, each in enumerate(equations.system.states):
        if each.reset is not None:
            matrix[i] = ops.choose(row["reset"] > 0, point.gradient(each.reset), matrix[i])
    return matrix
