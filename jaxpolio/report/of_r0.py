"""The answer that R0 gives. Where values vary or were fitted, it is the members' own, and not that of one of them."""

import numpy as np

from jaxpolio.analysis.caveats import has_trend, persistence_text, timing_notes
from jaxpolio.analysis.field import field_of
from jaxpolio.analysis.invasion import seeding_flows
from jaxpolio.analysis.stays import assumed_stays
from jaxpolio.core.values import network_of, values_of
from jaxpolio.plots import answers as figures
from jaxpolio.report.contents import Contents
from jaxpolio.report.of_runs import label_of
from jaxpolio.report.page import Answer, Limit, Part
from jaxpolio.report.weakening import doubts_of, hypothetical
from jaxpolio.results.display import chance_text, show
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.rounding import known, with_interval
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.results.stability import Analysis, threshold_text
from jaxpolio.studies.configuring import TOO_LATE
from jaxpolio.support.errors import listing

SURE = 0.975
SLIGHT = 0.05  # an elasticity that is not worth a mention
MEANING = (
    "R0 is the number of people whom one infected person infects, in the population as it would settle without the "
    "infection."
)


def _spread(contents: Contents) -> tuple[tuple[str, str, str], float] | None:
    """R0's median and 95% interval, and the share of members in which it is above 1, if they differ."""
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


def _at_stated_values(analysis: Analysis, seeding: list[str]) -> list[str]:
    sentences = []
    if ((analysis.equilibria["kind"] == "endemic") & (analysis.equilibria["verdict"] == "stable")).any():
        lasting = "Left alone, the infection can persist for good."
        sentences.append(lasting if analysis.r0 >= 1 else persistence_text(seeding))
    # That R0 is in proportion to the rate of transmission, or to its inverse, is no finding.
    elasticities = analysis.sensitivity["elasticity"].dropna()
    for name, each in elasticities[(abs(elasticities.abs() - 1) > 1e-6) & (elasticities.abs() > SLIGHT)][:1].items():
        sentences.append(f"A rise of 1% in {name} {'raises' if each > 0 else 'lowers'} R0 by {abs(each):.2g}%.")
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


def r0_answer(contents: Contents) -> Answer | None:
    analysis, model, spread = contents.analysis, contents.configured.model, _spread(contents)
    if analysis is None:
        return None
    if not np.isfinite(analysis.r0):
        return Answer("Can the infection spread?", [*doubts_of(analysis)])
    seeding = seeding_flows(field_of(model), analysis._disease_free)
    population = "vaccinated" if network_of(model).residents else "disease-free"
    words = "95% of runs: " if contents.varied else "95% interval "
    size, above = (with_interval(spread[0], words), spread[1]) if spread else (show(analysis.r0, 3), analysis.r0 > 1)
    timing = timing_notes(model, "R0")
    where = " ".join(["at the start"] * has_trend(model) + ["in the first scenario"] * contents.values_differ)
    subject = f"{where.capitalize()}, R0" if where else "R0"
    sentences = [f"{subject} is {size}{_verdict(above, population)}"]
    sentences += _at_first(analysis)
    sentences += [] if spread else _at_stated_values(analysis, seeding)
    sentences += _groups(analysis) if not (contents.fitted or spread) else []
    if analysis.threshold:
        now = values_of(model).get(analysis.threshold["name"])
        stated = f" Its value here is {show(now, 3)}, and all others are held still." if now is not None else ""
        sentences.append(threshold_text(analysis.threshold, 3) + stated)
    doubts = [each for each in doubts_of(contents.fitted, analysis) if TOO_LATE not in each.text]
    doubts = hypothetical(contents) + doubts
    left_out = [f"It leaves out the flows that seed infection ({listing(seeding)})."] if seeding else []
    parts: list[Part] = [*sentences, _durations(contents), *doubts, Limit(" ".join([MEANING, *timing, *left_out]))]
    figure = None if analysis.sweep is None else figures.sweep_answer(analysis.sweep, model.unit)
    return Answer("Can the infection spread?", parts, figure)
