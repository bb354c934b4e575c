"""A model file in the making."""

import json
import textwrap
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from pmmh.model.system import ImportDoubt
from pmmh.model.tables import TABLES

_INTRODUCTION = (
    "Translated from SBML. States are amounts. To fit it, give some parameters priors, and replace "
    "the observations with those of your data."
)


@dataclass
class Draft:
    name: str
    tables: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    notes: list[str] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)  # which cannot make an answer wrong
    doubts: list[ImportDoubt] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return [*self.omissions, *(f"{each.problem} {each.advice}" for each in self.doubts)]

    def text(self) -> str:
        comments = (_INTRODUCTION, *self.notes, *self.warnings)
        lines = [f"# {line}" for each in comments for line in textwrap.wrap(each, 98)]
        lines += _pairs({"name": self.name, "t0": 0} if self.name else {"t0": 0})
        for table in TABLES:
            if self.tables[table]:
                lines += ["", f"[{table}]", *_pairs(self.tables[table])]
        return "\n".join(lines) + "\n"


def _pairs(entries: dict[str, Any]) -> list[str]:
    """SBML's ids are all bare keys in TOML, and JSON writes numbers and text as TOML does."""
    return [
        f"{key} = "
        + (f"{{ {', '.join(_pairs(value))} }}" if isinstance(value, dict) else json.dumps(value))
        for key, value in entries.items()
    ]
