"""NumPyro's NUTS on the model in `ou_panel.toml`, with all series in one vectorised density.

Two forms have the Euler path among the unknowns, as in `numpyro_worker`. The third integrates it
out with a Kalman filter, which only a linear Gaussian model allows.
"""

import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from benchmarks.peers.numpyro_worker import normal, run_nuts, unknown

NAMES = ["mu_k", "mu_m", "mu_s", "omega_k", "omega_m", "omega_s", "noise"]
POSITIVE = np.arange(len(NAMES)) >= 3


def centred(y, keep, shift, sd, noise):
    path = unknown("path", *y.shape)
    before = jnp.vstack([jnp.zeros(y.shape[1]), path[:-1]])
    return normal(path, keep * before + shift, sd) + normal(y, path, noise)


def non_centred(y, keep, shift, sd, noise):
    def advance(x, z):
        return (keep * x + shift + sd * z,) * 2

    normals = unknown("path", *y.shape)
    path = jax.lax.scan(advance, jnp.zeros(y.shape[1]), normals)[1]
    return normal(normals, 0, 1) + normal(y, path, noise)


def kalman(y, keep, shift, sd, noise):
    def advance(belief, row):
        mean, variance = keep * belief[0] + shift, keep**2 * belief[1] + sd**2
        total = variance + noise**2
        gain = variance / total
        return (mean + gain * (row - mean), (1 - gain) * variance), (mean, total)

    means, totals = jax.lax.scan(advance, (jnp.zeros(y.shape[1]),) * 2, y)[1]
    return -0.5 * ((y - means) ** 2 / totals + jnp.log(totals)).sum()


FORMS = {"centred": centred, "non-centred": non_centred, "Kalman": kalman}


def answer(request: dict[str, Any]) -> dict[str, Any]:
    """The rows are (id, time, y), sorted so, with one Euler step to each."""
    own, dt = np.array(request["own"]), request["dt"]  # k, m and s for each series
    y = np.array(request["rows"])[:, 2].reshape(own.shape[1], -1).T

    def step(k, m, s):
        return 1 - k * dt, k * m * dt, s * np.sqrt(dt)

    def model():
        # The data say much about each series, so its parameters are best left centred.
        theta, logs = unknown("theta", len(NAMES)), unknown("logs", *own.shape)
        scales = jnp.exp(theta[3:])
        total = normal(theta[:3], np.array([0, 1, 0]), 2) + normal(scales, 0, 1) + theta[3:].sum()
        total += normal(logs, theta[:3, None], scales[:3, None])
        total += FORMS[request["form"]](y, *step(*jnp.exp(logs)), scales[3])
        numpyro.factor("density", total)

    theta = np.array([request["start"][name] for name in NAMES])
    path, normals = smoothed_path(y, *step(*own), theta[-1], request["seed"])
    theta[POSITIVE] = np.log(theta[POSITIVE])
    unknowns = path if request["form"] == "centred" else normals
    start = {"theta": theta, "logs": np.log(own), "path": unknowns}
    return run_nuts(model, start, NAMES, POSITIVE, request)


def smoothed_path(y, keep, shift, sd, noise, seed):
    """A draw of the path given the data and these parameters, and its steps' normals."""
    means, variances = np.zeros((2, len(y) + 1, y.shape[1]))
    for i, row in enumerate(y):
        mean, variance = keep * means[i] + shift, keep**2 * variances[i] + sd**2
        gain = variance / (variance + noise**2)
        means[i + 1], variances[i + 1] = mean + gain * (row - mean), (1 - gain) * variance
    z = np.random.default_rng(seed).standard_normal(means.shape)
    path = means + np.sqrt(variances) * z
    for i in range(len(y) - 1, 0, -1):
        gain = keep * variances[i] / (keep**2 * variances[i] + sd**2)
        path[i] = means[i] + gain * (path[i + 1] - keep * means[i] - shift)
        path[i] += np.sqrt((1 - gain * keep) * variances[i]) * z[i]
    return path[1:], (path[1:] - keep * path[:-1] - shift) / sd


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(answer(json.loads(line))), flush=True)
