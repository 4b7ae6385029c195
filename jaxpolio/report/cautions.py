"""The cautions and limits beside an answer: the warnings that bear on it, and how one model differs from another."""

from collections.abc import Collection, Iterable

from jaxpolio.core.campaigns import Round
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.strata import CellArray
from jaxpolio.observation.parameters import role
from jaxpolio.report.contents import Contents, estimated_rounds
from jaxpolio.report.page import Answer, Caution, Limit, Part
from jaxpolio.results.base import ResultData
from jaxpolio.results.display import show
from jaxpolio.storage.diagnostics import FROM_THE_FIT
from jaxpolio.support.diagnostics import warnings_in, without_code
from jaxpolio.support.errors import listing
from jaxpolio.tables.dates import Timeline

MOST_ROUNDS = 6  # that are named


def cautions_of(*results: ResultData | None, of_peaks: bool = False, of_total: bool = False) -> list[Caution]:
    """The results' warnings that bear on an answer, each once.

    `of_peaks` and `of_total` say whether the answer tells of a peak, and of the total of all counts.
    """
    harmless = ["no_overdispersion"] + ["still_rising"] * (not of_peaks) + ["total_omits_periods"] * (not of_total)
    found = without_code((each for result in results if result for each in warnings_in(result.diagnostics)), *harmless)
    return list(dict.fromkeys(Caution(each.message.removeprefix(FROM_THE_FIT), each.code) for each in found))


def drop_repeats(answers: Iterable[Answer]) -> list[Answer]:
    """Keep a caution at the first answer that it weakens, with pointers at later ones, and keep each limit once."""
    first: dict[Caution | Limit, str] = {}
    kept = []
    for answer in answers:
        parts: list[Part] = []
        for part in answer.parts:
            if not isinstance(part, Caution | Limit) or first.setdefault(part, answer.question) == answer.question:
                parts.append(part)
            elif isinstance(part, Caution):
                pointer = Caution(f"The cautions under “{first[part]}” apply here too.")
                parts += [pointer] * (pointer not in [each for each in parts if isinstance(each, Caution)])
        kept.append(answer._replace(parts=parts))
    return kept


def what_if_cautions(contents: Contents) -> list[Caution]:
    """A caution if the runs go on from a fit, with a model that is no longer the fitted one."""
    fit, configured = contents.fitted, contents.configured
    changes = fit and changes_text(fit.model, configured.model, configured.timeline, contents.estimated_rounds)
    subject = "the first scenario" if contents.scenarios else "the model here"
    text = (
        f"This is a what-if. Unlike the fit, {subject} {changes}. Nothing was fitted again, so it need not match the "
        "counts."
    )
    return [Caution(text)] if changes else []


def changed_model_cautions(contents: Contents) -> list[Caution]:
    """A caution if a forecast from a saved fit changed its model, and so took the change as real."""
    saved, fit = contents.evidence.saved, contents.fitted
    if not (saved and fit):
        return []
    estimated = contents.estimated_rounds + estimated_rounds(saved, fit.free)
    changes = changes_text(saved, fit.model, contents.configured.timeline, estimated, fit.free)
    text = (
        f"Unlike the saved fit, the model here {changes}. The forecast takes that as real, and was fitted with it. For "
        "a what-if, make it a scenario."
    )
    return [Caution(text)] if changes else []


def scenario_limits(contents: Contents) -> list[Limit]:
    """A sentence for each scenario on how it differs from the first."""
    if not contents.scenarios:  # those of a saved forecast are known only by name
        return []
    (baseline, first), *others = contents.scenarios.items()
    texts = {
        name: changes_text(first, model, contents.configured.timeline, contents.estimated_rounds)
        for name, model in others
    }
    return [Limit(f"Unlike “{baseline}”, “{name}” {text}.") for name, text in texts.items() if text]


def _value_text(value: float | str | Schedule | CellArray, timeline: Timeline) -> str:
    if isinstance(value, Schedule) and value.times:
        link = "from" if value.kind == "steps" else "at"
        knots = zip(value.times, value.values, strict=True)
        return " then ".join(f"{show(level, 3)} {link} {timeline.when(time)}" for time, level in knots)
    return "other values" if isinstance(value, CellArray) else show(value, 3)


def rounds_of(model: Model, estimated: Collection[Round] = ()) -> list[Round]:
    """A model's campaigns in time order. An `estimated` one's share is that of one draw, so it is not shown."""
    rounds = sorted([*definition_of(model).campaigns, *definition_of(model).calendar], key=lambda each: each.time)
    return [each._replace(share="estimated") if each in estimated else each for each in rounds]


def rounds_text(rounds: list[Round], timeline: Timeline) -> str:
    """Word campaigns with their shares and cells, or only their dates where several share one."""
    times = list(dict.fromkeys(each.time for each in rounds))
    if len(times) < len(rounds):
        return f"campaigns at {listing(map(timeline.when, times), 2 * MOST_ROUNDS)}"
    shares = [each.share if isinstance(each.share, str) else f"{100 * each.share:.3g}%" for each in rounds]
    told = [f"{timeline.when(each.time)} ({share}{each.aim})" for each, share in zip(rounds, shares, strict=True)]
    return f"{'campaigns' if len(rounds) > 1 else 'a campaign'} at {listing(told, MOST_ROUNDS)}"


def changes_text(
    before: Model, after: Model, timeline: Timeline, estimated: Collection[Round] = (), drawn: Collection[str] = ()
) -> str:
    """Word how a model differs from another, as in "has a campaign at day 30 (50%)".

    Values that are `drawn` are passed over, since they differ between two fits by chance alone.
    """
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
