"""Start a peer's worker and ask it for filters and chains."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.measuring import ROOT, pinned
from benchmarks.peers.environments import python_for
from benchmarks.peers.serving import Task


@dataclass
class Peer:
    name: str
    process: subprocess.Popen

    def filters(self, task: Task, seconds: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihood estimates for about `seconds`, and the CPU seconds that each took."""
        answer = self.ask(job="filter", task=task._asdict(), seconds=seconds, seed=seed)
        return np.array(answer["log_likelihoods"]), np.array(answer["seconds"])

    def chain(
        self, task: Task, covariance: np.ndarray, iterations: int, seed: int
    ) -> tuple[np.ndarray, float]:
        """Draws of a random walk whose steps have this covariance, and its CPU seconds."""
        options = {"covariance": covariance.tolist(), "iterations": iterations, "seed": seed}
        answer = self.ask(job="chain", task=task._asdict(), **options)
        return np.array(answer["draws"]), answer["seconds"]

    def ask(self, **request: Any) -> dict[str, Any]:
        assert self.process.stdin and self.process.stdout
        print(json.dumps(request), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"The {self.name} worker stopped. Its error is printed above.")
        return json.loads(line)


@contextmanager
def start(name: str, worker: str | None = None) -> Iterator[Peer]:
    command = [str(python_for(name)), "-m", f"benchmarks.peers.{worker or name}_worker"]
    pipe = subprocess.PIPE
    with pinned(1):
        process = subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True)
    with process:
        yield Peer(name, process)
