"""What a run says while it works: its stage, what it chose, and how long it will take."""

import logging
import sys
import time
from typing import Any

from tqdm import tqdm

from pmmh.sampling.chain import Sampler
from pmmh.tuning.options import Options

logger = logging.getLogger("pmmh")

LONG_RUN = 600.0  # seconds, past which a run says so in advance
_SECONDS_TO_JUDGE = 2.0  # of work, before its pace is trusted


def progress_bar(
    description: str, total: int, shown: bool, done: int = 0, times: str = "{elapsed}<{remaining}"
) -> tqdm:
    is_watched = "ipykernel" in sys.modules or (shown and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        disable=not shown,
        bar_format=f"{{l_bar}}{{bar}}| {{n}}/{{total}} [{times}]",
        mininterval=0.1 if is_watched else 10,  # a log file needs few updates
    )


def describe(chosen: dict[str, Any]) -> str:
    correlation = f"{chosen['blocks']} blocks" if chosen["blocks"] else f"rho = {chosen['rho']:g}"
    thin = f", {chosen['thin']} iterations a draw" if chosen["thin"] > 1 else ""
    particles = f"{chosen['particles']} particle{'s' * (chosen['particles'] > 1)}"
    start = "Proposal"
    if each := chosen.get("series"):
        start = f"For a typical one of {len(each['particles']):,} series: proposal"
    line = (
        f"{start} {chosen['proposal']}, {particles} (log-likelihood variance "
        f"{chosen['log_likelihood_variance']:.2g}), {correlation}, {chosen['move']} move, "
        f"dt = {chosen['dt']:.4g}{thin}."
    )
    if each and (exact := sum(each["kalman"])):
        line += f" An exact Kalman filter replaces the particles in {exact:,} series."
    return "\n".join([*chosen["notes"], line])


class Forecast:
    """The time that a whole run has left, from the work that it has left and its pace so far.

    It only informs. No choice of the sampler depends on it.
    """

    def __init__(self, options: Options, has_checkpoint: bool, is_discrete: bool) -> None:
        self._is_discrete = is_discrete
        self._options, self._has_checkpoint = options, has_checkpoint
        self._last: float | None = None
        self._work, self._seconds, self._has_warned = 0.0, 0.0, False

    def pause(self) -> None:
        """Until the next draws, the time goes on pilots or compilation, and sets no pace."""
        self._last = None

    def update(self, sampler: Sampler, new_draws: int, work_left: float) -> str:
        """Return words for the time left, once there is anything to go by."""
        if new_draws:
            now = time.monotonic()
            if self._last is not None:
                self._work += new_draws * sampler.cost
                self._seconds += now - self._last
            self._last = now
        if self._seconds < _SECONDS_TO_JUDGE:
            return ""
        left = work_left * self._seconds / self._work
        if self._seconds + left > LONG_RUN and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "This run will take about %s more. %s", _span(left), self._advice(sampler)
            )
        return f"about {_span(left)} left in all"

    def _advice(self, sampler: Sampler) -> str:
        estimator, options = sampler.estimator, self._options
        steps, rows = len(estimator.schedule.steps), len(estimator.schedule.rows)
        may_coarsen = steps > 2 * rows and not self._is_discrete
        ways = [
            *["a larger dt (the diagnosis will say if it matters)"] * may_coarsen,
            *['particles="auto"'] * (options.particles is not None),
            *['proposal="auto"'] * (options.bridge is not None),
            f"up to {options.chains} cores",
            "fewer draws and a shorter warm-up (tune) for a first look",
        ]
        work = f"{estimator.particles:,} particles through {steps:,} Euler steps"
        if sampler.members:
            work += f" for the dearest of {len(sampler.members.estimators):,} series"
        return (
            f"An iteration takes {work}. "
            f"To shorten it, try {', '.join(ways[:-1])}, or {ways[-1]}."
            + " With checkpoint= it could be stopped and resumed."
            * (not self._has_checkpoint)
        )


def _span(seconds: float) -> str:
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
