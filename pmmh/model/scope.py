"""What a model's names stand for, and where each may be used."""

from collections.abc import Collection
from enum import Enum

import sympy

from pmmh.errors import ModelError
from pmmh.model.algebra import Algebra
from pmmh.model.messages import choose, quote
from pmmh.model.syntax import is_name
from pmmh.model.system import TIME

STEP = sympy.Symbol("dt", real=True)


class Kind(Enum):
    """A kind of symbol. Its value says where one may stand."""

    PARAMETER = "is a parameter"
    STATE = "is a state"
    COVARIATE = "is a covariate"
    TIME = "is the time"
    DIFFERENTIAL = "belongs in [equations]"
    INCREMENT = "belongs in [observations]"


CONSTANT: frozenset[Kind] = frozenset()
IN_INITIAL_VALUES = frozenset({Kind.PARAMETER})
IN_RATES = IN_INITIAL_VALUES | {Kind.STATE, Kind.COVARIATE, Kind.TIME}
IN_EQUATIONS = IN_RATES | {Kind.DIFFERENTIAL}
IN_OBSERVATIONS = IN_RATES | {Kind.INCREMENT}
ANYWHERE = frozenset(Kind)


class Scope:
    """The names of one model."""

    def __init__(self, reactions: Collection[str] = ()) -> None:
        self.algebra = Algebra()
        self.values: dict[str, sympy.Expr] = {"t": TIME, "dt": STEP}
        self.kinds: dict[sympy.Symbol, Kind] = {TIME: Kind.TIME, STEP: Kind.DIFFERENTIAL}
        self.increments: dict[str, sympy.Symbol] = {}  # reaction or state -> its helper
        self._tables: dict[str, str] = {}
        self._reactions = reactions

    def declare(self, name: str, table: str, kind: Kind | None = None) -> None:
        """Claim `name`. With a `kind` it is a symbol; a definition gets its value later."""
        if not is_name(name):
            raise ModelError(
                "a name has letters, digits and underscores, and does not start with a digit."
            )
        if name in ("t", "dt") or name.startswith("dW"):
            meaning = {"t": "time", "dt": "the time step"}.get(name, "Brownian motions")
            raise ModelError(f"the name is reserved for {meaning}. Choose another.")
        if kind is Kind.PARAMETER and name in ("chain", "draw"):
            raise ModelError("the name is reserved for a dimension of the fit. Choose another.")
        if name in self._tables:
            raise ModelError(f"the name is also in [{self._tables[name]}]. Rename one of them.")
        self._tables[name] = table
        if kind is not None:
            self.values[name] = self._symbol(name, kind)

    def look_up(self, name: str) -> sympy.Expr | None:
        if name.startswith("dW"):
            return self._symbol(name, Kind.DIFFERENTIAL)
        return self.values.get(name)

    def names(self, table: str | None = None) -> list[str]:
        return [name for name, home in self._tables.items() if table in (None, home)]

    def symbols(self, *kinds: Kind) -> list[sympy.Symbol]:
        return [symbol for symbol, kind in self.kinds.items() if kind in kinds]

    def increment(self, name: str) -> sympy.Expr:
        """A reaction's firings, or a state's change, since the previous time in the data."""
        is_state = self._tables.get(name) == "states"
        if is_state and name in self._reactions:
            raise ModelError(f"{quote(name)} is both a state and a reaction. Rename the reaction.")
        if not is_state and name not in self._reactions:
            hint = choose(name, [*self._reactions, *self.names("states")])
            raise ModelError(f"increment needs a reaction or a state, not {quote(name)}.{hint}")
        helper = self.increments[name] = self._symbol(f"increment({name})", Kind.INCREMENT)
        return self.values[name] - helper if is_state else helper

    def check_use(self, expression: sympy.Expr, allowed: frozenset[Kind]) -> None:
        used = self.algebra.symbols_in(expression)
        if misplaced := [symbol for symbol in used if self.kinds[symbol] not in allowed]:
            symbol = min(misplaced, key=lambda each: each.name)
            rule = {
                CONSTANT: " Only numbers can be used here.",
                IN_INITIAL_VALUES: " An initial value can use only numbers and parameters.",
            }.get(allowed, "")
            raise ModelError(f"{quote(symbol.name)} {self.kinds[symbol].value}.{rule}")

    def _symbol(self, name: str, kind: Kind) -> sympy.Symbol:
        symbol = sympy.Symbol(name, real=True)
        self.kinds[symbol] = kind
        return symbol
