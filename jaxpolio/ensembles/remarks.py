"""An ensemble's warnings and notes, in the order in which they are shown."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxpolio.analysis.caveats import timing_notes
from jaxpolio.analysis.mistakes import likely_mistakes, rounded_concentrations, unstoppable_flows
from jaxpolio.analysis.outcomes import default_outcomes, rising_warning
from jaxpolio.analysis.timing import time_warnings
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.status import OK
from jaxpolio.core.values import network_of
from jaxpolio.engine.advice import (
    check_warnings,
    derivative_warnings,
    error_warnings,
    float32_warnings,
    remedy,
    trough_warnings,
)
from jaxpolio.engine.kernel import EXTINCTION, STATUS
from jaxpolio.engine.sizing import is_large
from jaxpolio.engine.whole_people import rounding_notes, share_warnings
from jaxpolio.ensembles.plan import Plan
from jaxpolio.ensembles.preparation import Prepared
from jaxpolio.ensembles.summaries import Summary
from jaxpolio.ensembles.tabulating import ending_counts, failure_counts, outcome_rows
from jaxpolio.ensembles.vetting import Vetting
from jaxpolio.inference.misfit import NO_OVERDISPERSION
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.sampling.distributions import factor_warnings
from jaxpolio.sampling.sources import Sampled
from jaxpolio.storage.ensemble_records import OutcomeRecord
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.configuring import late_campaign_warnings
from jaxpolio.support.errors import listing
from jaxpolio.tables.timeline import Timeline

FROM_THE_FIT = "From the fit"


class Remarks(NamedTuple):
    warnings: list[str]
    notes: list[str]


def remarks_before(prepared: Prepared, vetting: Vetting) -> Remarks:
    """What the model and the pilot call for."""
    members, spec = prepared.members, prepared.plan.spec
    model, outcomes = members.configured.model, list(outcome_rows(prepared.plan))
    warnings, notes = [], list(members.notes)
    if spec.stochastic:
        sample = dict(zip(members.source.names, members.source.pilot(), strict=True))
        warnings += share_warnings(model, sample)
        notes += rounding_notes(model, sample)
    if definition_of(model).source not in BUILT_IN:
        warnings += likely_mistakes(model) if "r0" in outcomes else []
        warnings += rounded_concentrations(model) if spec.stochastic else []
    warnings += time_warnings(model) if "r0" in outcomes else []
    warnings += trough_warnings(spec, vetting.lost)
    warnings += unstoppable_flows(model) if prepared.pilot.outputs[STATUS].any() else []
    warnings += late_campaign_warnings(members.configured, prepared.plan.tuning.end)
    warnings += error_warnings(prepared.solver)
    warnings += [] if vetting.derivative_gap is None else derivative_warnings(spec, vetting.derivative_gap)
    warnings += factor_warnings(members.source.distributions) if isinstance(members.source, Sampled) else []
    warnings += vetting.hindsight
    warnings += _fit_warnings(members.fit.record) if members.fit else []
    warnings += [f"{vetting.float32_loss} Use precision float64."] if vetting.float32_loss else []
    warnings += [] if vetting.float32_gap is None else float32_warnings(spec, vetting.float32_gap)
    warnings += check_warnings(spec, vetting.check) if vetting.check else []
    notes += prepared.notes
    if is_large(spec.system) and model.infected and outcomes == default_outcomes(model, (), spec.stochastic):
        notes.append(
            "R0 takes long at this size, so it is no default outcome. Name r0 in --outcomes, or use `analyze`."
        )
    return Remarks(warnings, notes + _outcome_notes(model, outcomes))


def _fit_warnings(fit: FitRecord) -> list[str]:
    """Those that bear on its estimates."""
    return [f"{FROM_THE_FIT}: {message}" for message in fit.warnings if NO_OVERDISPERSION not in message]


def _outcome_notes(model: Model, outcomes: Sequence[str]) -> list[str]:
    notes, network = timing_notes(model, "R0") if "r0" in outcomes else [], network_of(model)
    lingering = network.reservoirs
    kinds = {network.strata.cut(name)[0] for name in outcomes}
    if lingering and kinds & set(EXTINCTION):
        notes.append(f"The infection counts as gone when nobody carries it. {listing(lingering)} may still hold some.")
    if "extinction_time" in kinds:
        notes.append("extinction_time is summarised over the members in which the infection is gone.")
    return notes


def remarks_after(plan: Plan, summary: Summary, outcomes: Mapping[str, OutcomeRecord], timeline: Timeline) -> Remarks:
    """What all the members call for."""
    sound = int(summary.statuses[OK])
    level, rising = ending_counts(plan, summary)
    warnings = [
        *_missing_warnings(outcomes, sound),
        *_failure_warnings(plan, failure_counts(summary)),
        *rising_warning(rising, sound, "members", timeline.stamp(plan.tuning.end)),
    ]
    return Remarks(warnings, _level_notes(level, sound))


def _missing_warnings(outcomes: Mapping[str, OutcomeRecord], sound: int) -> list[str]:
    reasons = {
        "r0": " Their population grows or dies out, a group is empty, or an infection never ends: see `analyze`."
    }
    return [
        f"{name} has no finite value in {sound - outcome.count:,} members, which its summary leaves out."
        + reasons.get(name, "")
        for name, outcome in outcomes.items()
        if outcome.count < sound and name.partition("@")[0] != "extinction_time"
    ]


def _failure_warnings(plan: Plan, failures: Mapping[str, int]) -> list[str]:
    kinds = ", ".join(f"{count:,} {name}" for name, count in failures.items() if count)
    message = (
        f"{sum(failures.values()):,} of {plan.members:,} members failed ({kinds}). Every summary leaves them out, "
        f"and may be biased for it. {remedy(plan.spec)}"
    )
    return [message] if kinds else []


def _level_notes(level: Mapping[str, int], sound: int) -> list[str]:
    settled = listing((f"{name} in {count:,}" for name, count in level.items() if count), 12)
    note = (
        f"Some compartments level off at their highest, so a peak's time says little: {settled} of {sound:,} members."
    )
    return [note] if settled else []
