"""How one model differs from another, in words: a scenario from the first, or a study from its saved fit."""

from collections.abc import Collection

from jaxpolio.core.cell_arrays import CellArray
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.rounds import Round
from jaxpolio.core.schedules import Schedule
from jaxpolio.inference.space import role
from jaxpolio.results.display import show
from jaxpolio.support.errors import listing
from jaxpolio.tables.timeline import Timeline

MOST_ROUNDS = 6  # that are named


def _value_text(value: float | str | Schedule | CellArray, timeline: Timeline) -> str:
    if isinstance(value, Schedule) and value.times:
        link = "from" if value.kind == "steps" else "at"
        knots = zip(value.times, value.values, strict=True)
        return " then ".join(f"{show(level, 3)} {link} {timeline.when(time)}" for time, level in knots)
    return "other values" if isinstance(value, CellArray) else show(value, 3)


def estimated_rounds(model: Model, free: Collection[str]) -> list[Round]:
    """Those of a fit's model whose own share is free."""
    return [each for place, each in enumerate(definition_of(model).campaigns) if f"campaign.{place}" in free]


def rounds_of(model: Model, estimated: Collection[Round] = ()) -> list[Round]:
    """In their order. The share of one that is `estimated` is that of one draw, which must not pass for known."""
    rounds = sorted([*definition_of(model).campaigns, *definition_of(model).calendar], key=lambda each: each.time)
    return [each._replace(share="estimated") if each in estimated else each for each in rounds]


def rounds_text(rounds: list[Round], timeline: Timeline) -> str:
    """One is told with its share and its aim. Where several share a date, there are too many for that."""
    times = list(dict.fromkeys(each.time for each in rounds))
    if len(times) < len(rounds):
        return f"campaigns at {listing(map(timeline.when, times), 2 * MOST_ROUNDS)}"
    shares = [each.share if isinstance(each.share, str) else f"{100 * each.share:.3g}%" for each in rounds]
    told = [f"{timeline.when(each.time)} ({share}{each.aim})" for each, share in zip(rounds, shares, strict=True)]
    return f"{'campaigns' if len(rounds) > 1 else 'a campaign'} at {listing(told, MOST_ROUNDS)}"


def changes_text(
    before: Model, after: Model, timeline: Timeline, estimated: Collection[Round] = (), drawn: Collection[str] = ()
) -> str:
    """Such as "has a campaign at day 30 (50%)". Values that are `drawn` differ between two fits by that alone."""
    old, new, uncertain = definition_of(before), definition_of(after), {*drawn, *map(role, drawn)}
    changes = []
    for name, value in new.current.items():
        earlier = old.current.get(name)
        is_new_share = earlier is None and name in new.declared  # which is told with its campaign
        if name not in uncertain and not is_new_share and value != earlier:
            replaced = f" in place of {_value_text(earlier, timeline)}" if isinstance(earlier, float) else ""
            changes.append(f"has {name} = {_value_text(value, timeline)}{replaced}")
    factors, old_factors = dict(new.factors), dict(old.factors)
    changes += [
        f"multiplies {name} by {_value_text(factors[name], timeline)}" if name in factors else f"does not scale {name}"
        for name in factors | old_factors
        if factors.get(name) != old_factors.get(name)
    ]
    if new.effect != old.effect:
        changes.append(
            f"multiplies each campaign's share by {_value_text(1.0 if new.effect is None else new.effect, timeline)}"
        )
    for verb, ours, theirs in (("has", after, before), ("lacks", before, after)):
        known = set(rounds_of(theirs, estimated))
        if own := [each for each in rounds_of(ours, estimated) if each not in known]:
            changes.append(f"{verb} {rounds_text(own, timeline)}")
    return ", and ".join(changes)
