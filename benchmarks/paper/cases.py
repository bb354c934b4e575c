"""The paper's three diffusions, its intervals, and its choice of observations."""

from dataclasses import dataclass

import numpy as np

import pmmh

NOISE = 1e-6  # the paper's observation variance is 1e-12
CENTRE = "centre"

Observation = dict[str, float]


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    model: pmmh.Model
    params: dict[str, float]
    longest: float  # of the ten equally spaced intervals
    table_times: tuple[float, ...]  # the small, medium and large T of the step-size table
    dt: float

    @property
    def times(self) -> list[float]:
        return [round(self.longest * k / 10, 9) for k in range(1, 11)]

    @property
    def step_sizes(self) -> list[float]:
        return [round(self.dt / k, 9) for k in (1, 2, 10, 20, 100)]

    def observations(self, time: float) -> dict[str, Observation]:
        """The centre of 10,000 simulated observations, then points far out on each side of it."""
        simulated = pmmh.simulate(self.model, self.params, [time], paths=10_000, dt=self.dt, seed=1)
        columns = simulated["column"].values.tolist()
        points = landmarks(simulated["observations"].values[:, 0])
        return {name: dict(zip(columns, y.tolist(), strict=True)) for name, y in points.items()}


def landmarks(cloud: np.ndarray) -> dict[str, np.ndarray]:
    """Quantiles of one column. Of more, the mean, and quantiles along the principal axes."""
    if cloud.shape[1] == 1:
        quantiles = np.quantile(cloud, [0.5, 0.05, 0.95], axis=0)
        return dict(zip([CENTRE, "5%", "95%"], quantiles, strict=True))
    mean = cloud.mean(axis=0)
    points = {CENTRE: mean}
    for number, axis in enumerate(np.linalg.eigh(np.cov(cloud.T))[1].T[::-1], start=1):
        axis = axis * np.sign(axis[np.argmax(np.abs(axis))])  # LAPACK may give either sign
        for sign, direction in (("+", axis), ("-", -axis)):
            points[f"PC{number}{sign}"] = (
                mean + np.quantile((cloud - mean) @ direction, 0.9) * direction
            )
    return points


def _built_in(name: str) -> pmmh.Model:
    return pmmh.load_model(name).replace(parameters={"noise": NOISE})


# The built-in model has a Brownian motion for each of its four reactions, and the paper one for
# each state. The diffusion is the same, but RB̄ follows σ, and so depends on how it is written.
_DIAGONAL_GENE_EXPRESSION = _built_in("gene_expression").replace(
    reactions=dict.fromkeys(["transcription", "rna_decay", "translation", "protein_decay"]),
    equations={
        "dR": "(k_R - gamma_R * R) * dt + sqrt(k_R + gamma_R * R) * dW1",
        "dP": "(k_P * R - gamma_P * P) * dt + sqrt(k_P * R + gamma_P * P) * dW2",
    },
)

BIRTH_DEATH = Case(
    "Birth-death",
    _built_in("birth_death"),
    {"birth_rate": 0.1, "death_rate": 0.8},
    longest=2,
    table_times=(0.2, 1, 2),
    dt=0.01,
)
LOTKA_VOLTERRA = Case(
    "Lotka-Volterra",
    _built_in("lotka_volterra"),
    {"c1": 0.5, "c2": 0.0025, "c3": 0.3},
    longest=10,
    table_times=(1, 4, 7),
    dt=0.1,
)
GENE_EXPRESSION = Case(
    "Gene expression",
    _DIAGONAL_GENE_EXPRESSION,
    {"gamma_R": 0.7, "gamma_P": 0.72, "k_P": 3, "b0": 80, "b1": 0.05, "b2": 2, "b3": 50},
    longest=4,
    table_times=(0.4, 2, 3.6),
    dt=0.01,
)
CASES = (BIRTH_DEATH, LOTKA_VOLTERRA, GENE_EXPRESSION)
