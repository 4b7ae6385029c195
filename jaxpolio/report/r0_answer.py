"""The answer that R0 gives. Where values vary or were fitted, it is the members' own, and not that of one of them."""

import numpy as np

from jaxpolio.analysis.diagnostics import persistence_text, timing_notes
from jaxpolio.analysis.invasion import assumed_stays, seeding_flows
from jaxpolio.analysis.periodic import is_periodic, periodic_r0s
from jaxpolio.analysis.timing import has_trend, is_forced, r0_name
from jaxpolio.analysis.vector_field import vector_field_of
from jaxpolio.core.model import Model
from jaxpolio.core.values import network_of, system_of, values_of
from jaxpolio.engine.model_traits import is_large
from jaxpolio.ensembles.result import EnsembleData, outcome_texts
from jaxpolio.ensembles.scenarios_result import ScenariosData
from jaxpolio.fitting.draws import r0_draws
from jaxpolio.fitting.result import estimate_texts
from jaxpolio.report import plots as figures
from jaxpolio.report.cautions import cautions_of, what_if_cautions
from jaxpolio.report.contents import Contents
from jaxpolio.report.page import Answer, Caution, Limit, Part
from jaxpolio.report.run_answers import label_of
from jaxpolio.results.display import chance_text, show
from jaxpolio.results.rounding import round_to_interval, with_interval
from jaxpolio.sampling.sources import TableSource
from jaxpolio.stability.result import AnalysisData, has_periodic_r0, held_r0_name, threshold_text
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
    """The spread of R0 over the members or the draws, or None if they do not differ."""
    runs, fit = contents.runs, contents.fitted
    runs = next(iter(runs.ensembles.values())) if isinstance(runs, ScenariosData) else runs
    draws = contents.r0s
    if isinstance(runs, EnsembleData) and (r0 := runs.record.outcomes.get("r0")):
        texts, share = outcome_texts(runs, "r0"), r0.share_above_1 or 0
    elif draws is None and fit and "r0" in (fit.record.draws or {}):
        texts, share = estimate_texts(fit, "r0"), float(np.mean(np.array((fit.record.draws or {})["r0"]) > 1))
    elif draws is not None and (draws := draws[np.isfinite(draws)]).size:
        median, low, high = np.quantile(draws, [0.5, 0.025, 0.975])
        texts, share = round_to_interval(median, low, high), float(np.mean(draws > 1))
    else:
        return None
    texts = estimate_texts(fit, "r0") if fit and _is_as_fitted(contents) else texts
    return None if texts[1] == texts[2] else (texts, share)


def _member_values(contents: Contents, most: int) -> dict[str, np.ndarray]:
    """The values that differ between members, for up to `most` of them."""
    members, fit = contents.members, contents.fitted
    if members is None:
        draws = fit.record.draws if fit else None
        table = {key: np.array(draws[key]) for key in fit.problem.space.keys} if fit and draws else {}
    else:
        source = members.source
        rows = source.values if isinstance(source, TableSource) else source.take(0, min(most, members.size))
        table = dict(zip(source.names, rows, strict=False))
    # The same choice from each column. It is random, since a table may be sorted.
    return {key: np.random.default_rng(0).permutation(each)[:most] for key, each in table.items()}


def _periodic_r0s(contents: Contents, analysis: AnalysisData) -> np.ndarray:
    """The periodic R0 of members at evenly spaced quantiles of R0, which stand for all better than a random few."""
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
    texts = round_to_interval(*np.quantile(numbers, [0.5, 0.025, 0.975], method="hazen"))
    return None if texts[1] == texts[2] else (texts, float(np.mean(numbers > 1)))


def _is_as_fitted(contents: Contents) -> bool:
    """Whether the runs have the fit's own R0. Its interval, which may be a profile's, then holds."""
    fit = contents.fitted
    if not fit or contents.varied or "r0" not in fit.estimates.index:
        return False
    return not what_if_cautions(contents)


def _verdict(above: float, population: str) -> str:
    if 1 - SURE < above < SURE:
        return f". It is above 1, where an infection can spread, in {chance_text(above)} of the runs."
    return f", so an infection brought into the {population} population {'can spread' if above > 0.5 else 'dies out'}."


def _persistence_findings(model: Model, analysis: AnalysisData, seeding: list[str], is_uncertain: bool) -> list[str]:
    """Say whether an infection can persist. If R0 `is_uncertain`, only that it may do so although R0 is below 1."""
    is_stable = (analysis.equilibria["kind"] == "endemic") & (analysis.equilibria["verdict"] == "stable")
    if not is_stable.any() or has_trend(model):  # the equilibria of time 0 say nothing of the long run
        return []
    if max(analysis.r0, analysis.periodic_r0 or 0) < 1:
        return ["At the central values: " * is_uncertain + persistence_text(model, seeding, is_stable=True)]
    return [] if is_uncertain or is_forced(model) else ["Left alone, the infection can persist for good."]


def _elasticity_findings(model: Model, analysis: AnalysisData) -> list[str]:
    sentences = []
    # That R0 is in proportion to the rate of transmission, or to its inverse, is no finding.
    elasticities = analysis.sensitivity["elasticity"].dropna()
    for name, each in elasticities[(abs(elasticities.abs() - 1) > 1e-6) & (elasticities.abs() > SLIGHT)][:1].items():
        sentences.append(
            f"A rise of 1% in {name} {'raises' if each > 0 else 'lowers'} {held_r0_name(model)} by {abs(each):.2g}%."
        )
    return sentences


def _initial_findings(analysis: AnalysisData) -> list[str]:
    """Give the effective reproduction number at the start, if it is far from R0, which is of the long run."""
    first = analysis.r0 if analysis.effective is None else float(analysis.effective.iloc[0])
    sentence = f"In the population as it is at the start, one infection causes about {show(first, 2)}."
    return (
        [sentence] if abs(first - analysis.r0) > 0.15 * analysis.r0 or (first - 1) * (analysis.r0 - 1) < -0.01 else []
    )


def _group_findings(analysis: AnalysisData) -> list[str]:
    sentences = []
    for axis, rows in () if analysis.groups is None else analysis.groups.groupby("stratum", sort=False):
        first = rows.loc[rows["share_of_r0"].idxmax()]
        sentences.append(f"By {axis}, {first['label']} drives R0 most, with a share of {first['share_of_r0']:.0%}.")
    return sentences


def _durations_text(contents: Contents) -> str:
    model, fit = contents.configured.model, contents.fitted
    stays = assumed_stays(model, [*contents.varied, *(fit.problem.space.keys if fit else ())])
    unit = f"{model.time_unit}s" if model.time_unit else "units of time"
    ranges = {name: " to ".join(dict.fromkeys(show(end, 2) for end in ends)) for name, ends in stays.items()}
    assumed = listing((f"{text} {unit} in {label_of(contents, name)}" for name, text in ranges.items()), 6)
    basis = f"the durations assumed: on average {assumed}" if assumed else "the durations of the infection"
    if len(stays) < len(network_of(model).invaders):
        basis += ", and on the others, which are uncertain" if assumed else ", which are uncertain"
    follows = " Counts show how fast an outbreak grows, and with other durations the same growth gives another R0."
    return f"R0 rests on {basis}.{follows * bool(fit)}"


def _headline(contents: Contents, analysis: AnalysisData, spread: Spread | None) -> tuple[list[str], list[Caution]]:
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
    caution = Caution(f"The periodic R0 was not found in {missing} of {len(numbers)} runs, which its range leaves out.")
    return sentences, [caution] if missing else []


def r0_answer(contents: Contents) -> Answer | None:
    analysis, model, spread = contents.analysis, contents.configured.model, _spread(contents)
    if analysis is None:
        return None
    if not (np.isfinite(analysis.r0) or has_periodic_r0(analysis)):
        return Answer("Can the infection spread?", [*cautions_of(analysis)])
    seeding = seeding_flows(vector_field_of(model), analysis.disease_free)
    sentences, own_cautions = _headline(contents, analysis, spread)
    sentences += [ONLY_THE_START] if has_trend(model) else []
    sentences += _initial_findings(analysis)
    sentences += _persistence_findings(model, analysis, seeding, spread is not None)
    sentences += [] if spread else _elasticity_findings(model, analysis)
    sentences += _group_findings(analysis) if not (contents.fitted or spread) else []
    if analysis.threshold:
        now = values_of(model).get(analysis.threshold["name"])
        stated = f" Its value here is {show(now, 3)}, and all others are held still." if now is not None else ""
        sentences.append(threshold_text(analysis, 3) + stated)
    cautions = [each for each in cautions_of(contents.fitted, analysis) if each.code != "late_campaign"]
    cautions = what_if_cautions(contents) + cautions + own_cautions
    limits = [MEANING, *[PERIODIC_MEANING] * has_periodic_r0(analysis)]
    limits += messages(timing_notes(model, names_periodic_r0=False))
    limits += [f"It leaves out the flows that seed infection ({listing(seeding)})."] if seeding else []
    parts: list[Part] = [*sentences, _durations_text(contents), *cautions, Limit(" ".join(limits))]
    figure = None if analysis.sweep is None else figures.sweep_answer(analysis.sweep, model.unit)
    return Answer("Can the infection spread?", parts, figure)
