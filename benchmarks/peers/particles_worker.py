"""particles at its fastest: each interval's Euler steps, and each weighing, is one numba call."""

import math

import numba
import numpy as np
import particles
from particles import distributions, mcmc

from benchmarks.peers.serving import DT, INITIAL, POPULATION, PRIORS, Chain, Filter, Task, serve

NAMES = ["a", "b", "c"]  # the log parameters
TINY = 1e-300
jit = numba.njit(error_model="numpy", fastmath={"contract", "arcp", "nsz", "reassoc"})


@jit
def lotka_volterra_step(x, y, z1, z2, theta):
    c1, c2, c3 = theta[0] * DT, theta[1] * DT, theta[2] * DT
    for i in range(len(x)):
        prey, predator = max(x[i], 0.0), max(y[i], 0.0)
        births, kills, deaths = c1 * prey, c2 * prey * predator, c3 * predator
        # A Cholesky factor needs two normals, where one for each reaction would need three.
        l11 = math.sqrt(births + kills + TINY)
        l21 = -kills / l11
        l22 = math.sqrt(max(kills + deaths - l21**2, 0.0))
        x[i] += births - kills + l11 * z1[i]
        y[i] += kills - deaths + l21 * z1[i] + l22 * z2[i]


@jit
def sir_step(x, y, z1, z2, theta):
    beta, gamma = theta[0] * DT / POPULATION, theta[1] * DT
    for i in range(len(x)):
        susceptible, infected = max(x[i], 0.0), max(y[i], 0.0)
        infections, recoveries = beta * susceptible * infected, gamma * infected
        infections += math.sqrt(infections) * z1[i]
        recoveries += math.sqrt(recoveries) * z2[i]
        x[i] -= infections
        y[i] += infections - recoveries


@jit
def advance(states, steps, theta, is_sir, rng):
    x, y = states[:, 0].copy(), states[:, 1].copy()
    for _ in range(steps):
        # Drawing first leaves a loop that LLVM can vectorise.
        z1, z2 = rng.standard_normal(len(x)), rng.standard_normal(len(x))
        if is_sir:
            sir_step(x, y, z1, z2, theta)
        else:
            lotka_volterra_step(x, y, z1, z2, theta)
    return np.column_stack((x, y))


@jit
def normal(states, row, noise):
    log_weights = np.full(len(states), -len(row) * math.log(noise * math.sqrt(2 * math.pi)))
    for j in range(len(row)):
        for i in range(len(states)):
            log_weights[i] -= 0.5 * ((row[j] - max(states[i, j], 0.0)) / noise) ** 2
    return log_weights


@jit
def negative_binomial(states, count, size):
    mean = np.maximum(states[:, 1], TINY)
    constant = math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1)
    constant += size * math.log(size)
    return constant + count * np.log(mean) - (count + size) * np.log(mean + size)


class Bootstrap(particles.FeynmanKac):
    """Written directly as a Feynman-Kac model, which skips the distribution objects."""

    def __init__(self, task: Task, log_parameters: list[float], rng: np.random.Generator):
        super().__init__(T=len(task.rows))
        self.task, self.rows, self.rng = task, np.array(task.rows, dtype=float), rng
        self.theta = np.exp(log_parameters)

    def M0(self, N):
        return self.M(0, np.tile(INITIAL[self.task.model], (N, 1)))

    def M(self, t, xp):
        return advance(xp, self.task.steps, self.theta, self.task.model == "sir", self.rng)

    def logG(self, t, xp, x):
        if self.task.model == "sir":
            return negative_binomial(x, self.rows[t, 0], self.theta[2])
        return normal(x, self.rows[t], float(self.task.noise))


def generator(seed: int) -> np.random.Generator:
    np.random.seed(seed)  # noqa: NPY002 (particles resamples from the global state)
    return np.random.Generator(np.random.SFC64(seed))


def build_filter(task: Task) -> Filter:
    def run(seed):
        model = Bootstrap(task, task.log_parameters, generator(seed))
        smc = particles.SMC(fk=model, N=task.particles, collect="off")
        smc.run()
        return float(smc.logLt)

    run(0)
    return run


def build_chain(task: Task, covariance: np.ndarray, iterations: int) -> Chain:
    laws = map(distributions.Normal, *PRIORS[task.model])
    prior = distributions.StructDist(dict(zip(NAMES, laws, strict=True)))

    def run(seed):
        rng = generator(seed)
        sampler = mcmc.PMMH(
            niter=iterations,
            ssm_cls=lambda a, b, c: [a, b, c],
            fk_cls=lambda ssm, data: Bootstrap(task, ssm, rng),
            prior=prior,
            Nx=task.particles,
            theta0=np.array([tuple(task.log_parameters)], dtype=prior.dtype),
            adaptive=False,
            rw_cov=covariance,
        )
        sampler.run()
        return sampler.arr

    build_filter(task)
    return run


if __name__ == "__main__":
    serve(build_filter, build_chain)
