"""The errors that a user's input can cause."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple


class ModelError(ValueError):
    """A mistake in a model."""


class DataError(ValueError):
    """A mistake in data, or data that the model cannot have produced."""


class Doubt(NamedTuple):
    """Input that is valid, but for which the answer is probably not the one that was meant.

    It is given as a warning, by `pmmh check`, and as a finding in a fit's verdict.
    """

    kind: str
    problem: str
    advice: str  # with the line to write instead, where there is one

    def __str__(self) -> str:
        return f"{self.problem} {self.advice}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the choice closest to `word`, or nothing if none is close."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[close[0]]}"?' if close else ""
