"""SBML's reactions to ours, which run one way.

A net rate is enough for an ODE. Here each direction adds noise, so the two must be told apart.
"""

from collections import Counter
from decimal import Decimal
from typing import Any

from pmmh.errors import ModelError
from pmmh.model.messages import quote
from pmmh.model.sbml.draft import Draft
from pmmh.model.sbml.quantities import Quantities, blame, unused
from pmmh.model.sbml.terms import Call, Term, call, text
from pmmh.model.system import ImportDoubt

Side = dict[str, float]
_NEVER_NEGATIVE = ("exp", "abs", "sqrt")


def add_reactions(quantities: Quantities, draft: Draft) -> set[str]:
    """Return the ids of the species that the reactions change."""
    table = draft.tables["reactions"]
    changed: set[str] = set()
    for id, reaction in quantities.reactions.items():
        with blame("reaction", id):
            if reaction.getFast():
                raise ModelError("fast reactions are not supported. Give it a finite rate.")
            sides = _sides(reaction, quantities)
            law = _Law(quantities, *({quantities.names[x]: n for x, n in s.items()} for s in sides))
            forward, backward = law.rates(quantities.law(id), reaction, draft.doubts)
        free = [{x: n for x, n in side.items() if _reacts(x, quantities)} for side in sides]
        left, right = (_written(side, quantities) for side in free)
        changed.update(*free)
        table[id] = f"{left} -> {right}; {text(forward)}"
        if backward is not None:
            name = unused(f"{id}_reverse", {*quantities.reactions, *table})
            table[name] = f"{right} -> {left}; {text(backward)}"
    return changed


def _sides(reaction: Any, quantities: Quantities) -> list[Side]:
    sides: list[Any] = [Counter(), Counter()]
    for side, references in enumerate(
        [reaction.getListOfReactants(), reaction.getListOfProducts()]
    ):
        for each in references:
            id, count = each.getSpecies(), quantities.stoichiometry(each)
            if id not in quantities.species:
                raise ModelError(f"there is no species {quote(id)}.")
            is_held = quantities.has_rule(id) or quantities.species[id].getConstant()
            if is_held and _reacts(id, quantities):
                raise ModelError(
                    f"{quote(id)} is constant or has a rule, so it must be a boundary species."
                )
            sides[side if count >= 0 else 1 - side][id] += abs(count)
    return sides


def _reacts(id: str, quantities: Quantities) -> bool:
    return not quantities.species[id].getBoundaryCondition()


def _written(side: Side, quantities: Quantities) -> str:
    counts = {quantities.names[id]: f"{Decimal(repr(n)).normalize():f}" for id, n in side.items()}
    return " + ".join(name if n == "1" else f"{n} {name}" for name, n in counts.items())


class _Law:
    """The signs in the kinetic law of a reaction with these reactants and products."""

    def __init__(self, quantities: Quantities, reactants: Side, products: Side) -> None:
        self._quantities, self._reactants, self._products = quantities, reactants, products
        self._signed: dict[str, bool] = {}

    def rates(
        self, law: Term, reaction: Any, doubts: list[ImportDoubt]
    ) -> tuple[Term, "Term | None"]:
        """The forward rate, and the backward one if there is any."""
        name, parts = quote(reaction.getId()), self._directions(law, is_whole=True)
        if isinstance(law, Call) and law.operator == "+":
            parts = self._difference(law, is_whole=True)  # even if it is constant
        if not reaction.getReversible():
            if parts and self._is_a_net_rate(*parts):
                doubts.append(
                    ImportDoubt(
                        f"The reaction {name} is irreversible, but its law subtracts a backward "
                        "rate. A negative rate counts as zero.",
                        "If it can run backwards, mark it reversible.",
                        (reaction.getId(),),
                    )
                )
            return law, None
        if parts:
            return self._with_overflow(*parts), self._with_overflow(*parts[::-1])
        if not self._may_be_negative(law):
            return law, None
        doubts.append(
            ImportDoubt(
                f"The reaction {name} is reversible, but its law is not a forward rate minus a "
                "backward one. It runs either way at the net rate, with less noise than two "
                "opposed reactions would have.",
                "Write it as such a difference, or mark it as irreversible.",
                (reaction.getId(),),
            )
        )
        return law, call("-", law)

    def _is_a_net_rate(self, forward: Term, backward: Term) -> bool:
        made = self._products.keys() - self._reactants.keys()
        used = self._reactants.keys() - self._products.keys()
        return self._uses(forward, used) and self._uses(backward, made)

    def _with_overflow(self, rate: Term, opposite: Term) -> Term:
        """A negative rate counts as zero, so its part of the net flow has to go the other way."""
        if not self._may_be_negative(opposite):
            return rate
        own = call("max", rate, 0.0) if self._may_be_negative(rate) else rate
        return call("+", own, call("max", call("-", opposite), 0.0))

    def _directions(self, term: Term, is_whole: bool = False) -> tuple[Term, Term] | None:
        """`term` as a - b, also where that difference has been multiplied or divided."""
        if self._quantities.is_constant(term):
            return None
        if isinstance(term, str) and term in self._quantities.definitions:
            return self._directions(self._quantities.definitions[term], is_whole)
        if not isinstance(term, Call):
            return None
        if term.operator == "-":
            parts = self._directions(term.arguments[0], is_whole)
            return parts and (parts[1], parts[0])
        if term.operator == "+":
            return self._difference(term, is_whole)
        factors = {"*": term.arguments, "/": term.arguments[:1]}.get(term.operator, ())
        found, varying = [], sum(not self._quantities.is_constant(x) for x in term.arguments)
        for i, factor in enumerate(factors):
            before, after = term.arguments[:i], term.arguments[i + 1 :]
            if parts := self._directions(factor, is_whole and varying == 1):
                a, b = (call(term.operator, *before, part, *after) for part in parts)
                found.append((a, b))
        return found[0] if len(found) == 1 else None

    def _difference(self, term: Call, is_whole: bool) -> tuple[Term, Term] | None:
        signed = [_without_sign(each) for each in term.arguments]
        a, b = ([x for x, minus in signed if minus == wanted] for wanted in (False, True))
        if not (a and b) or self._counts_pairs(term):
            return None
        forward, backward = call("+", *a), call("+", *b)
        # As one factor among others, a difference such as 1 - inhibitor / total is no direction.
        ends = self._uses(backward, self._products) or self._uses(forward, self._products)
        is_flow = ends or (not self._products and self._uses(forward, self._reactants))
        return (forward, backward) if is_whole or is_flow else None

    def _counts_pairs(self, term: Call) -> bool:
        """Whether it is like the P - 1 in k P (P - 1) / 2, for a reaction of two P."""
        first, (second, minus) = term.arguments[0], _without_sign(term.arguments[-1])
        needed = max((self._reactants.get(x, 0) for x in self._quantities.inputs(first)), default=0)
        return len(term.arguments) == 2 and minus and isinstance(second, float) and second < needed

    def _may_be_negative(self, term: Term) -> bool:
        """False only if it plainly cannot be, with the parameters at their values."""
        if isinstance(term, str) and term in self._quantities.definitions:
            if term not in self._signed:
                self._signed[term] = self._may_be_negative(self._quantities.definitions[term])
            return self._signed[term]
        if not isinstance(term, Call):
            return term in self._quantities.drifting or self._quantities.value(term) < 0
        operator, parts = term.operator, term.arguments
        if operator in _NEVER_NEGATIVE or (operator == "+" and self._counts_pairs(term)):
            return False
        if operator == "+" and self._quantities.is_constant(term):
            return self._quantities.value(term) < 0
        if operator == "max":
            return all(map(self._may_be_negative, parts))
        deciding = {
            "^": parts[:1],
            "where": parts[1:],
            **dict.fromkeys(("+", "*", "/", "min"), parts),
        }
        return operator not in deciding or any(map(self._may_be_negative, deciding[operator]))

    def _uses(self, term: Term, species: Any) -> bool:
        return not self._quantities.inputs(term).isdisjoint(species)


def _without_sign(term: Term) -> tuple[Term, bool]:
    """`term` without the minus signs of its factors, and whether they make it negative."""
    if isinstance(term, float):
        return abs(term), term < 0
    if not isinstance(term, Call) or term.operator not in ("-", "*", "/"):
        return term, False
    parts, signs = zip(*map(_without_sign, term.arguments), strict=True)
    if term.operator == "-":
        return parts[0], not signs[0]
    return call(term.operator, *parts), sum(signs) % 2 == 1
