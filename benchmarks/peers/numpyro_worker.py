"""NumPyro's NUTS on the parameters and the whole Euler path. It answers one JSON request a line.

The centred form has the states as unknowns, and its density is one vectorised expression. The
non-centred form has the steps' normals as unknowns, and needs a `scan`.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import NUTS, init_to_value

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)
TINY = 1e-12


class Diffusion(NamedTuple):
    """Its functions take `theta`, the parameters on an unbounded scale, and any batch of states."""

    names: list[str]
    positive: np.ndarray  # which parameters are in `theta` as logarithms
    log_prior: Callable
    initial: Callable  # theta -> the mean and sd of the first state. The sd is None if it is known
    step: Callable  # theta, x -> the next state's mean, and the `Root` of its covariance
    log_density: Callable  # theta, the states at the rows -> that of the observations
    guess: np.ndarray  # the states at the rows, to start from


class Root(NamedTuple):
    """A lower triangular root: its diagonal, and for two states the entry below that."""

    diagonal: jax.Array
    below: jax.Array | None = None

    def times(self, z):
        if self.below is None:
            return self.diagonal * z
        return self.diagonal * z + jnp.stack([jnp.zeros_like(self.below), self.below * z[0]])

    def solve(self, residual):
        z = residual / self.diagonal
        if self.below is None:
            return z
        return jnp.stack([z[0], z[1] - self.below * z[0] / self.diagonal[1]])


def normal(x, mean, sd):
    return jax.scipy.stats.norm.logpdf(x, mean, sd).sum()


def unknown(name, *shape):
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def lotka_volterra(y: np.ndarray, dt: float, noise: float) -> Diffusion:
    def step(theta, x):
        c, (prey, predator) = jnp.exp(theta) * dt, jnp.maximum(x, TINY)
        births, kills, deaths = c[0] * prey, c[1] * prey * predator, c[2] * predator
        first = jnp.sqrt(births + kills)
        below = -kills / first
        root = Root(jnp.stack([first, jnp.sqrt(kills + deaths - below**2)]), below)
        return x + jnp.stack([births - kills, kills - deaths]), root

    return Diffusion(
        ["c1", "c2", "c3"],
        np.ones(3, bool),
        lambda theta: normal(theta, 0, 10),
        lambda theta: (jnp.array([71.0, 79.0]), None),
        step,
        lambda theta, x: normal(y, x, noise),
        np.maximum(y, 1),
    )


def competition(y: np.ndarray, dt: float, noise: None) -> Diffusion:
    n, species = len(y), range(len(y))
    pairs = [f"a{i}{j}" for i in species for j in species]
    means = np.concatenate([np.ones(n), -np.eye(n).ravel(), np.full(n, -1.5), [-2]])
    sds = np.concatenate([np.ones(n), np.full(n * n + n + 1, 0.5)])

    def step(theta, x):
        r, a, log_s = jnp.split(theta[:-1], [n, n + n * n])
        column = (n, *[1] * (x.ndim - 1))
        drift = r.reshape(column) + a.reshape(n, n) @ jnp.exp(x)
        return x + drift * dt, Root(jnp.exp(log_s).reshape(column) * np.sqrt(dt))

    return Diffusion(
        [*(f"r{i}" for i in species), *pairs, *(f"s{i}" for i in species), "tau"],
        np.arange(len(means)) >= n + n * n,
        lambda theta: normal(theta, means, sds),
        lambda theta: (jnp.full(n, np.log(0.3)), None),
        step,
        lambda theta, x: normal(np.log(y), x, jnp.exp(theta[-1])),
        np.log(y),
    )


def log_volatility(y: np.ndarray, dt: float, noise: None) -> Diffusion:
    def log_prior(theta):
        half_normal = normal(jnp.exp(theta[2]), 0, 0.5) + theta[2]
        return normal(theta[0], 0, 2) + normal(theta[1], np.log(0.05), 1) + half_normal

    def step(theta, h):
        mu, kappa, sigma = theta[0], *jnp.exp(theta[1:])
        return h + kappa * (mu - h) * dt, Root(sigma * np.sqrt(dt))

    return Diffusion(
        ["mu", "kappa", "sigma"],
        np.array([False, True, True]),
        log_prior,
        lambda theta: (theta[:1], jnp.exp(theta[2] - theta[1] / 2) / np.sqrt(2)),
        step,
        lambda theta, h: -0.5 * (h + y**2 * jnp.exp(-h)).sum(),
        np.log(np.convolve(y[0] ** 2, np.ones(21) / 21, "same"))[None],
    )


DIFFUSIONS = {each.__name__: each for each in (lotka_volterra, competition, log_volatility)}


def model_of(sde: Diffusion, steps: int, centred: bool) -> Callable[[], None]:
    """The path has a column for each step, and `steps` of them to a row."""
    states, rows = sde.guess.shape

    def model():
        theta, path = unknown("theta", len(sde.names)), unknown("path", states, rows * steps)
        total, (first, sd) = sde.log_prior(theta), sde.initial(theta)
        if sd is not None:
            z = unknown("first", states)
            total, first = total + normal(z, 0, 1), first + sd * z
        if centred:
            mean, root = sde.step(theta, jnp.column_stack([first, path[:, :-1]]))
            normals = root.solve(path - mean)
            total -= jnp.broadcast_to(jnp.log(root.diagonal), path.shape).sum()
        else:

            def advance(x, z):
                mean, root = sde.step(theta, x)
                return (mean + root.times(z),) * 2

            normals, path = path, jax.lax.scan(advance, first, path.T)[1].T
        total += sde.log_density(theta, path[:, steps - 1 :: steps]) - 0.5 * (normals**2).sum()
        numpyro.factor("density", total)

    return model


def starting_values(sde: Diffusion, request: dict[str, Any], steps: int) -> dict[str, Any]:
    """The given parameters, and a path through the data that is as rough as they expect."""
    theta = np.array([request["start"][name] for name in sde.names])
    theta[sde.positive] = np.log(theta[sde.positive])
    first = np.asarray(sde.initial(theta)[0])
    knots = np.column_stack([first, sde.guess])
    grid = np.arange((knots.shape[1] - 1) * steps + 1) / steps
    path = np.array([np.interp(grid, np.arange(len(each)), each) for each in knots])
    z = np.random.default_rng(request["seed"]).standard_normal(path[:, 1:].shape)
    path[:, 1:] += np.sqrt(0.5) * np.asarray(sde.step(theta, path[:, :-1])[1].times(z))
    mean, root = sde.step(theta, path[:, :-1])
    unknowns = path[:, 1:] if request["form"] == "centred" else root.solve(path[:, 1:] - mean)
    return {"theta": theta, "path": unknowns, "first": np.zeros(len(first))}


def answer(request: dict[str, Any]) -> dict[str, Any]:
    times, *columns = np.array(request["rows"]).T
    sde = DIFFUSIONS[request["model"]](np.array(columns), request["dt"], request.get("noise"))
    steps = round(times[0] / request["dt"])
    model = model_of(sde, steps, request["form"] == "centred")
    return run_nuts(model, starting_values(sde, request, steps), sde.names, sde.positive, request)


def run_nuts(
    model: Callable[[], None],
    start: dict[str, Any],
    names: list[str],
    positive: np.ndarray,
    request: dict[str, Any],
) -> dict[str, Any]:
    """Warm-up and draws each stop after `seconds`. There are no draws if the warm-up did."""
    kernel = NUTS(model, init_strategy=init_to_value(values=start), dense_mass=[("theta",)])
    state = kernel.init(jax.random.key(request["seed"]), request["warm_up"], None, (), {})
    advance = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()

    def run(count):
        nonlocal state
        records, start = [], time.process_time()
        while len(records) < count and time.process_time() < start + request["seconds"]:
            state = jax.block_until_ready(advance(state))
            records.append((state.z["theta"], state.num_steps, state.diverging))
        return records, time.process_time() - start

    warm_up, warm_up_seconds = run(request["warm_up"])
    records, seconds = run(request["draws"] if len(warm_up) == request["warm_up"] else 0)
    draws = np.array([each[0] for each in records]).reshape(-1, len(names))
    draws[:, positive] = np.exp(draws[:, positive])
    return {
        "draws": dict(zip(names, draws.T.tolist(), strict=True)),
        "gradients": sum(int(each[1]) for each in records),
        "divergences": sum(int(each[2]) for each in records),
        "warm_up_seconds": warm_up_seconds,
        "seconds": seconds,
    }


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(answer(json.loads(line))), flush=True)
