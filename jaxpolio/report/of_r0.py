"""The answer that R0 gives. Where values vary or were fitted, it is the members' own, and not that of one of them."""

import numpy as np

from jaxpolio.analysis.diagnostics import persistence_text, timing_notes
from jaxpolio.analysis.field import field_of
from jaxpolio.analysis.invasion import seeding_flows
from jaxpolio.analysis.periodic import is_periodic, periodic_r0s
from jaxpolio.analysis.stays import assumed_stays
from jaxpolio.analysis.timing import has_trend, is_forced, r0_name
from jaxpolio.bayes.draws import r0_draws
from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of, system_of, values_of
from jaxpolio.engine.sizing import is_large
from jaxpolio.plots import answers as figures
from jaxpolio.report.contents import Contents
from jaxpolio.report.of_runs import label_of
from jaxpolio.report.page import Answer, Doubt, Limit, Part
from jaxpolio.report.weakening import doubts_of, hypothetical
from jaxpolio.results.display import chance_text, show
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.rounding import known, with_interval
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.results.stability import Analysis, has_periodic_r0, held_r0_name, threshold_text
from jaxpolio.sampling.sources import Listed
from jaxpolio.support.diagnostics import messages
from jaxpolio.support.errors import listing

SURE = 0.975
SLIGHT = 0.05  # an elasticity that is not worth a mention
MEANING = (
    "R0 is the number of people whom one infected person infects, in the population as it would settle without the "
    "infection."
)
ONLY_THE_START = "The schedules change after the start, so the answer may differ later."
PERIODIC_MEANING = "The periodic R0 allows for rates that repeat. The infection can invade only if it is above 1."
# The members that are put in order of R0, and those among them whose periodic R0 is found; fewer for a large model.
ORDERED, SOLVED = {False: 4000, True: 120}, {False: 200, True: 40}
Spread = tuple[tuple[str, str, str], float]  # the median and 95% interval, and the share of members above 1


def _spread(contents: Contents) -> Spread | None:
    """R0's, if the members differ."""
    runs, fit = contents.runs, contents.fitted
    runs = next(iter(runs.scenarios.values())) if isinstance(runs, Scenarios) else runs
    draws = contents.r0s
    if isinstance(runs, Ensemble) and (r0 := runs._record.outcomes.get("r0")):
        texts, share = runs._known("r0"), r0.share_above_1 or 0
    elif draws is None and fit and "r0" in (fit._record.draws or {}):
        texts, share = fit._known("r0"), float(np.mean(np.array((fit._record.draws or {})["r0"]) > 1))
    elif draws is not None and (draws := draws[np.isfinite(draws)]).size:
        median, low, high = np.quantile(draws, [0.5, 0.025, 0.975])
        texts, share = known(median, low, high), float(np.mean(draws > 1))
    else:
        return None
    texts = fit._known("r0") if fit and _is_as_fitted(contents) else texts
    return None if texts[1] == texts[2] else (texts, share)


def _member_values(contents: Contents, most: int) -> dict[str, np.ndarray]:
    """The values that differ between members, for up to `most` of them."""
    members, fit = contents.members, contents.fitted
    if members is None:
        draws = fit._record.draws if fit else None
        table = {key: np.array(draws[key]) for key in fit._problem.space.keys} if fit and draws else {}
    else:
        source = members.source
        rows = source.values if isinstance(source, Listed) else source.take(0, min(most, members.size))
        table = dict(zip(source.names, rows, strict=False))
    # The same choice from each column. It is random, since a table may be sorted.
    return {key: np.random.default_rng(0).permutation(each)[:most] for key, each in table.items()}


def _periodic_r0s(contents: Contents, analysis: Analysis) -> np.ndarray:
    """Those of members at evenly spaced quantiles of R0, which stand for all much better than a random few would."""
    model = contents.configured.model
    large = is_large(system_of(model))
    if not (values := _member_values(contents, ORDERED[large])):
        return np.zeros(0)
    order = np.lexsort([*values.values(), r0_draws(model, values)])  # R0 ties where only a season's shape varies
    count = min(SOLVED[large], len(order))
    chosen = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
    return periodic_r0s(model, analysis.period, {key: each[chosen] for key, each in values.items()}, 1e-4)


def _periodic_spread(numbers: np.ndarray) -> Spread | None:
    if not (numbers := numbers[np.isfinite(numbers)]).size:
        return None
    texts = known(*np.quantile(numbers, [0.5, 0.025, 0.975], method="hazen"))
    return None if texts[1] == texts[2] else (texts, float(np.mean(numbers > 1)))


def _is_as_fitted(contents: Contents) -> bool:
    """If so, the fit's own interval holds, which may be a profile's."""
    fit = contents.fitted
    if not fit or contents.varied or "r0" not in fit.estimates.index:
        return False
    return not hypothetical(contents)


def _verdict(above: float, population: str) -> str:
    if 1 - SURE < above < SURE:
        return f". It is above 1, where an infection can spread, in {chance_text(above)} of the runs."
    return f", so an infection brought into the {population} population {'can spread' if above > 0.5 else 'dies out'}."


def _persistence(model: Model, analysis: Analysis, seeding: list[str], is_uncertain: bool) -> list[str]:
    """Where R0 `is_uncertain`, only that an infection may outlast a verdict that it dies out."""
    is_stable = (analysis.equilibria["kind"] == "endemic") & (analysis.equilibria["verdict"] == "stable")
    if not is_stable.any() or has_trend(model):  # the equilibria of time 0 say nothing of the long run
        return []
    if max(analysis.r0, analysis.periodic_r0 or 0) < 1:
        return ["At the central values: " * is_uncertain + persistence_text(model, seeding, is_stable=True)]
    return [] if is_uncertain or is_forced(model) else ["Left alone, the infection can persist for good."]


def _at_stated_values(model: Model, analysis: Analysis) -> list[str]:
    sentences = []
    # That R0 is in proportion to the rate of transmission, or to its inverse, is no finding.
    elasticities = analysis.sensitivity["elasticity"].dropna()
    for name, each in elasticities[(abs(elasticities.abs() - 1) > 1e-6) & (elasticities.abs() > SLIGHT)][:1].items():
        sentences.append(
            f"A rise of 1% in {name} {'raises' if each > 0 else 'lowers'} {held_r0_name(model)} by {abs(each):.2g}%."
        )
    return sentences


def _at_first(analysis: Analysis) -> list[str]:
    """R0 is of the population in the long run, which may be far more or less immune than the one at hand."""
    first = analysis.r0 if analysis.effective is None else float(analysis.effective.iloc[0])
    sentence = f"In the population as it is at the start, one infection causes about {show(first, 2)}."
    return (
        [sentence] if abs(first - analysis.r0) > 0.15 * analysis.r0 or (first - 1) * (analysis.r0 - 1) < -0.01 else []
    )


def _groups(analysis: Analysis) -> list[str]:
    sentences = []
    for axis, rows in () if analysis.groups is None else analysis.groups.groupby("stratum", sort=False):
        first = rows.loc[rows["share_of_r0"].idxmax()]
        sentences.append(f"By {axis}, {first['label']} drives R0 most, with a share of {first['share_of_r0']:.0%}.")
    return sentences


def _durations(contents: Contents) -> str:
    model, fit = contents.configured.model, contents.fitted
    stays = assumed_stays(model, [*contents.varied, *(fit._problem.space.keys if fit else ())])
    unit = f"{model.time_unit}s" if model.time_unit else "units of time"
    ranges = {name: " to ".join(dict.fromkeys(show(end, 2) for end in ends)) for name, ends in stays.items()}
    assumed = listing((f"{text} {unit} in {label_of(contents, name)}" for name, text in ranges.items()), 6)
    basis = f"the durations assumed: on average {assumed}" if assumed else "the durations of the infection"
    if len(stays) < len(network_of(model).invaders):
        basis += ", and on the others, which are uncertain" if assumed else ", which are uncertain"
    follows = " Counts show how fast an outbreak grows, and with other durations the same growth gives another R0."
    return f"R0 rests on {basis}.{follows * bool(fit)}"


def _headline(contents: Contents, analysis: Analysis, spread: Spread | None) -> tuple[list[str], list[Doubt]]:
    """R0 with its verdict on invasion. Where the rates keep changing, only the periodic R0 gives one."""
    model, words = contents.configured.model, "95% of runs: " if contents.varied else "95% interval "
    population = "vaccinated" if network_of(model).residents else "disease-free"
    where = " ".join(["at the start"] * has_trend(model) + ["in the first scenario"] * contents.values_differ)

    def size(value: float, spread: Spread | None) -> str:
        return with_interval(spread[0], words) if spread else show(value, 3)

    def with_verdict(name: str, value: float, spread: Spread | None) -> str:
        subject = f"{where.capitalize()}, {name}" if where else name[0].upper() + name[1:]
        return f"{subject} is {size(value, spread)}{_verdict(spread[1] if spread else value > 1, population)}"

    held = f"{r0_name(model)} is {size(analysis.r0, spread)}"
    if analysis.periodic_r0 is None or not (has_periodic_r0(analysis) and is_periodic(model, analysis.period)):
        no_verdict = f"{held}. The rates keep changing, so that does not say whether the infection can spread."
        return [no_verdict if is_forced(model) else with_verdict("R0", analysis.r0, spread)], []
    numbers = _periodic_r0s(contents, analysis)
    sentences = [with_verdict("the periodic R0", analysis.periodic_r0, _periodic_spread(numbers))]
    sentences += [f"{held}, which is not the threshold."] if is_forced(model) and np.isfinite(analysis.r0) else []
    missing = np.count_nonzero(np.isnan(numbers))
    doubt = Doubt(f"The periodic R0 was not found in {missing} of {len(numbers)} runs, which its range leaves out.")
    return sentences, [doubt] if missing else []


def r0_answer(contents: Contents) -> Answer | None:
    analysis, model, spread = contents.analysis, contents.configured.model, _spread(contents)
    if analysis is None:
        return None
    if not (np.isfinite(analysis.r0) or has_periodic_r0(analysis)):
        return Answer("Can the infection spread?", [*doubts_of(analysis)])
    seeding = seeding_flows(field_of(model), analysis._disease_free)
    sentences, own_doubts = _headline(contents, analysis, spread)
    sentences += [ONLY_THE_START] if has_trend(model) else []
    sentences += _at_first(analysis)
    sentences += _persistence(model, analysis, seeding, spread is not None)
    sentences += [] if spread else _at_stated_values(model, analysis)
    sentences += _groups(analysis) if not (contents.fitted or spread) else []
    if analysis.threshold:
        now = values_of(model).get(analysis.threshold["name"])
        stated = f" Its value here is {show(now, 3)}, and all others are held still." if now is not None else ""
        sentences.append(threshold_text(analysis, 3) + stated)
    doubts = [each for each in doubts_of(contents.fitted, analysis) if each.code != "late_campaign"]
    doubts = hypothetical(contents) + doubts + own_doubts
    limits = [MEANING, *[PERIODIC_MEANING] * has_periodic_r0(analysis)]
    limits += messages(timing_notes(model, names_periodic_r0=False))
    limits += [f"It leaves out the flows that seed infection ({listing(seeding)})."] if seeding else []
    parts: list[Part] = [*sentences, _durations(contents), *doubts, Limit(" ".join(limits))]
    figure = None if analysis.sweep is None else figures.sweep_answer(analysis.sweep, model.unit)
    return Answer("Can the infection spread?", parts, figure)
