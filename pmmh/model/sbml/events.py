"""SBML's events to ours, which happen at times that are known beforehand."""

import math
from collections import defaultdict
from typing import Any

from pmmh.errors import ModelError
from pmmh.model.messages import quote
from pmmh.model.sbml.draft import Draft
from pmmh.model.sbml.quantities import Quantities, blame, unused
from pmmh.model.sbml.terms import COMPARISONS, TIME, Call, Term, call, entry_for, operands, text

_MIRRORED = str.maketrans("<>", "><")


def add_events(events: Any, quantities: Quantities, draft: Draft) -> None:
    set_at: dict[float, set[str]] = defaultdict(set)
    table, ids = draft.tables["events"], {each.getId() for each in events}
    for number, event in enumerate(events, start=1):
        name = unused(event.getId() or unused(f"event_{number}", ids), table)
        with blame("event", name):
            if event.isSetDelay():
                raise ModelError("a delay is not supported. Add it to the trigger's time.")
            if event.isSetPriority():
                raise ModelError("a priority is not supported. Events run in the order written.")
            at, changes = _time(event.getTrigger(), quantities), _changes(event, quantities)
            if at is None or not changes:
                why = "changes nothing" if at is not None else "never fires from time 0 on"
                draft.omissions.append(
                    f"The event {quote(name)} {why}, so the model is without it."
                )
                continue
            earlier = set_at[quantities.value(at)]
            stale = earlier & quantities.inputs(call("+", *changes.values()))
            if stale and event.getUseValuesFromTriggerTime():
                raise ModelError(
                    f"it uses {quote(min(stale))} from before another event at the same time, "
                    "which is not supported. Merge the two."
                )
            earlier.update(changes)
        assignments = {state: entry_for(term) for state, term in changes.items()}
        table[name] = {"at": entry_for(at), "set": assignments, "observed": "after"}


def _time(trigger: Any, quantities: Quantities) -> "Term | None":
    """When the trigger turns true, if it ever does."""
    condition = quantities.reader.condition(trigger)
    bounds = [_bound(each, condition, quantities) for each in _conjuncts(condition)]
    # The second of each pair orders the bounds at one time: t > 1 starts just after t >= 1.
    starts = {(quantities.value(x), int(sign == ">")): x for sign, x in bounds if ">" in sign}
    ends = [(quantities.value(x), -int(sign == "<")) for sign, x in bounds if "<" in sign]
    start = max(starts, default=(-math.inf, 0))
    if max(start, (0, 0)) > min(ends, default=(math.inf, 0)):
        return None
    if start > (0, 0):
        return starts[start]
    # It holds from the outset, and fires only if it is said to be false before then.
    if trigger.getLevel() == 2 or trigger.getInitialValue():
        return None
    return starts[start] if start == (0, 0) else 0.0


def _conjuncts(condition: Term) -> list[Term]:
    parts = operands(condition, "and")
    return [condition] if len(parts) == 1 else [x for each in parts for x in _conjuncts(each)]


def _bound(part: Term, condition: Term, quantities: Quantities) -> tuple[str, Term]:
    """The sign and the constant of a comparison, with the time on its left."""
    if isinstance(part, Call) and part.operator in COMPARISONS:
        (a, b), sign = part.arguments, part.operator
        for clock, limit, reading in ((a, b, sign), (b, a, sign.translate(_MIRRORED))):
            if isinstance(clock, str):
                clock = quantities.definitions.get(clock, clock)
            if clock == TIME and quantities.is_constant(limit):
                return reading, limit
    raise ModelError(
        f"the trigger {quote(text(condition))} is not supported. An event must come at a fixed "
        'time, as in "time >= 10", and cannot wait for a state.'
    )


def _changes(event: Any, quantities: Quantities) -> dict[str, Term]:
    changes, sizes = {}, {}
    for each in event.getListOfEventAssignments():
        id = each.getVariable()
        if (name := quantities.names.get(id, "")) not in quantities.states or name in changes:
            raise ModelError(
                f"it cannot set {quote(id)}. It may set a species, a compartment or a parameter, "
                "once, if that has no assignment rule."
            )
        sizes[id] = quantities.size(id)
        changes[name] = call("*", quantities.reader.number(each), sizes[id])
    for id, size in sizes.items():
        if not quantities.inputs(size).isdisjoint(changes):
            raise ModelError(
                f"setting the concentration {quote(id)} together with the size of its compartment "
                "is not supported. Make that two events."
            )
    return changes
