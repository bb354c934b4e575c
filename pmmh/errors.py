"""The errors that a user's input can cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class ModelError(ValueError):
    """A mistake in a model."""


class DataError(ValueError):
    """A mistake in data, or data that the model cannot have produced."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the choice closest to `word`, or nothing if none is close."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[close[0]]}"?' if close else ""
