"""pypomp at its fastest on a CPU: a `@vectorized` step under the jitted functional API."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp import functional
from pypomp.proposals import MVNRWFull

from benchmarks.peers.serving import DT, INITIAL, POPULATION, PRIORS, Chain, Filter, Task, serve

jax.config.update("jax_enable_x64", True)
NAMES = ["a", "b", "c"]  # the log parameters
TINY = 1e-300


@pypomp.vectorized
def lotka_volterra_step(X_, theta_, key, covars, t, dt):
    prey, predator = jnp.maximum(X_["x"], 0), jnp.maximum(X_["y"], 0)
    births = jnp.exp(theta_["a"]) * dt * prey
    kills = jnp.exp(theta_["b"]) * dt * prey * predator
    deaths = jnp.exp(theta_["c"]) * dt * predator
    # A Cholesky factor needs two normals, where one for each reaction would need three.
    z = jax.random.normal(key, (2, len(prey)))
    l11 = jnp.sqrt(births + kills + TINY)
    l21 = -kills / l11
    l22 = jnp.sqrt(jnp.maximum(kills + deaths - l21**2, 0))
    return {
        "x": X_["x"] + births - kills + l11 * z[0],
        "y": X_["y"] + kills - deaths + l21 * z[0] + l22 * z[1],
    }


@pypomp.vectorized
def sir_step(X_, theta_, key, covars, t, dt):
    susceptible, infected = jnp.maximum(X_["x"], 0), jnp.maximum(X_["y"], 0)
    infections = jnp.exp(theta_["a"]) * dt / POPULATION * susceptible * infected
    recoveries = jnp.exp(theta_["b"]) * dt * infected
    z = jax.random.normal(key, (2, len(infected)))
    infections += jnp.sqrt(infections) * z[0]
    recoveries += jnp.sqrt(recoveries) * z[1]
    return {"x": X_["x"] - infections, "y": X_["y"] + infections - recoveries}


def negative_binomial(Y_, X_, theta_, covars, t):
    count, mean, size = Y_["x"], jnp.maximum(X_["y"], 0), jnp.exp(theta_["c"])
    constant = gammaln(count + size) - gammaln(size) - gammaln(count + 1) + xlogy(size, size)
    return constant + xlogy(count, mean) - (count + size) * jnp.log(mean + size)


def build_struct(task: Task) -> functional.PompStruct:
    columns = ["x", "y"][: len(task.rows[0])]
    means, sds = PRIORS[task.model]

    def initial(theta_, key, covars, t0):
        return dict(zip("xy", INITIAL[task.model], strict=True))

    def normal(Y_, X_, theta_, covars, t):
        logpdf = jax.scipy.stats.norm.logpdf
        return sum(logpdf(Y_[name], jnp.maximum(X_[name], 0), task.noise) for name in columns)

    def prior(theta_):
        values = jnp.array([theta_[name] for name in NAMES])
        return jax.scipy.stats.norm.logpdf(values, jnp.array(means), jnp.array(sds)).sum()

    times = task.steps * DT * np.arange(1, len(task.rows) + 1)
    return pypomp.Pomp(
        pd.DataFrame(task.rows, index=times, columns=columns, dtype=float),
        pypomp.PompParameters(dict(zip(NAMES, task.log_parameters, strict=True))),
        statenames=["x", "y"],
        t0=0.0,
        rinit=initial,
        rproc=sir_step if task.model == "sir" else lotka_volterra_step,
        dmeas=negative_binomial if task.model == "sir" else normal,
        dprior=prior,
        nstep=task.steps,
    ).to_struct()


def build_filter(task: Task) -> Filter:
    struct, theta = build_struct(task), jnp.array([task.log_parameters])

    def run(theta, seed):
        keys = jax.random.key(seed).reshape(1, 1)
        return functional.pfilter(struct, theta, task.particles, keys)["logLik"][0, 0]

    compiled = jax.jit(run).lower(theta, 0).compile()
    return lambda seed: float(compiled(theta, seed))


def build_chain(task: Task, covariance: np.ndarray, iterations: int) -> Chain:
    struct, theta = build_struct(task), jnp.array([task.log_parameters])
    walk = MVNRWFull(covariance, NAMES)

    def run(theta, seed):
        keys = jax.random.key(seed).reshape(1)
        return functional.pmcmc(struct, theta, walk, task.particles, iterations, keys)[2][0, 1:]

    compiled = jax.jit(run).lower(theta, 0).compile()
    return lambda seed: np.asarray(compiled(theta, seed))


if __name__ == "__main__":
    serve(build_filter, build_chain)
