"""The wording of every warning about a particle filter, and about a scenario that goes on from the data's end."""

import math
from collections.abc import Mapping

import numpy as np

from jaxpolio.analysis.mistakes import rounded_concentrations
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of
from jaxpolio.engine.whole_people import LARGE_BIAS, share_warnings
from jaxpolio.filtering.branches import branch_of
from jaxpolio.filtering.marginal import Ending
from jaxpolio.filtering.tracking import Track
from jaxpolio.inference.likelihoods import LIKELIHOODS
from jaxpolio.inference.problems import Problem
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.studies.dropped_campaigns import past_campaigns_left_out
from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing

COLLAPSED, ENOUGH = 10, 100  # effective particles
LARGE_ERROR = 1.0  # of the log-likelihood, above which its bias matters and its standard error is too small


def counting_warnings(model: Model) -> list[Diagnostic]:
    definition, network = definition_of(model), network_of(model)
    warnings = share_warnings(model, {}) + ([] if definition.source in BUILT_IN else rounded_concentrations(model))
    if lingering := [name for name in network.reservoirs if model.compartments.index(name) not in definition.eliminate]:
        message = (
            f"The infection counts as gone when nobody carries it. But {listing(lingering)} may still hold some, and "
            "can infect again, so look at how that chance changes in the periods ahead."
        )
        warnings.append(warning("reservoir_outlasts_extinction", message, compartments=lingering))
    return warnings


def bias_warnings(dt: float, bias: float, estimated: bool, limit: float = LARGE_BIAS) -> list[Diagnostic]:
    effect = "The estimates make up for that, and so are biased" if estimated else "The results are those of such steps"
    message = (
        f"Steps of {dt:.3g} have a large bias: {bias:.2g} of a compartment's largest value. {effect}. Unless the "
        "model is meant to move in them, give a smaller --dt, and see what changes."
    )
    return [warning("biased_filter_steps", message, dt=dt, bias=bias)] if bias > limit else []


def _period_text(problem: Problem, period: int) -> str:
    end, counts = problem.data[0].table()["end"][period], problem.counts[:, period]
    counted = "" if np.isnan(counts).all() else f", whose count is {np.nansum(counts):g}"
    return f"the period that ends at {problem.when(end)}{counted}"


def _wider_noise(problem: Problem) -> str:
    if LIKELIHOODS[problem.likelihood].dispersion is None:
        return "--likelihood negative-binomial"
    return f"a {'smaller' if LIKELIHOODS[problem.likelihood].whole else 'larger'} dispersion"


def _why_ended(died_out: bool, particles: int) -> str:
    more = f"Give --particles {10 * particles}, or values at which the model expects such counts."
    cause = (
        "By then the infection has died out in all of them. Start the model with someone infected or, if the case "
        "follows a long silence, add importations. If it could have lasted by chance, more particles may find that."
    )
    return f"{cause} {more}" if died_out else more


def ending_text(problem: Problem, ending: Ending, particles: int) -> str:
    """For filters of so many particles, of which none gave all the counts."""
    return f"No filter gets past {_period_text(problem, ending.period)}. {_why_ended(ending.died_out, particles)}"


def collapse_warnings(problem: Problem, track: Track, particles: int) -> list[Diagnostic]:
    effective = [each.effective for each in track.sightings]
    worst = int(np.argmin(effective))
    where, check = (
        _period_text(problem, worst),
        f"Check that count and the values, or allow more noise with {_wider_noise(problem)}.",
    )
    data = {"end": problem.when(problem.data[0].table()["end"][worst]), "particles": particles}
    if track.sightings[worst].failed == 1:
        message = (
            f"Every particle meets a negative or an infinite rate by {where}. Look at one with `simulate --stochastic`."
        )
        return [warning("all_particles_failed", message, **data)]
    if not effective[worst]:
        message = (
            f"The weights collapse in {where}: none of {particles:,} particles can give it, so the likelihood is 0 and "
            f"later states are unknown. {_why_ended(track.sightings[worst].died_out, particles)}"
        )
        return [warning("weights_collapsed", message, effective=0, **data)]
    if effective[worst] < min(COLLAPSED, particles / 10):
        message = (
            f"The weights collapse in {where}: {effective[worst]:.2g} of {particles:,} particles are effective. So the "
            "log-likelihood is probably too low and its error too small, and the states after it rest on those few. "
            f"Give --particles {_rounded_up(particles * ENOUGH / effective[worst])}. {check}"
        )
        return [warning("weights_collapsed", message, effective=effective[worst], **data)]
    message = (
        f"The log-likelihood is noisy, and probably too low. Its weights are most uneven in {where}. Give "
        f"--particles {_rounded_up(10 * particles * track.standard_error**2)}."
    )
    noisy = warning("noisy_log_likelihood", message, standard_error=track.standard_error, **data)
    return [noisy] if track.standard_error > LARGE_ERROR else []


def _rounded_up(number: float) -> int:
    """To one digit."""
    unit = 10 ** math.floor(math.log10(max(number, 1)))
    return int(math.ceil(number / unit) * unit)


def failure_warnings(share: float, what: str) -> list[Diagnostic]:
    message = (
        f"Up to {share:.2%} of the {what} met a negative or an infinite rate, or a share above 1, and were left out. "
        "Mend the model's flows, so that none can."
    )
    return [warning("particles_failed", message, share=share)] if 0 < share < 1 else []


def assumed_dispersion_warnings(assumed: Mapping[str, float]) -> list[Diagnostic]:
    shown = listing(f"{name} = {value:.3g}" for name, value in assumed.items())
    message = f"The results assume {shown}. Give it with --set, or use --likelihood poisson."
    return [warning("dispersion_assumed", message, values=dict(assumed))] if assumed else []


def branch_warnings(problem: Problem, name: str, changes: Mapping[str, object]) -> list[Diagnostic]:
    """Of what the scenario asks for before the end of the data, which a forecast leaves as it was."""
    model, _ = branch_of(problem, name, changes)
    unmet = []
    if past := past_campaigns_left_out(problem.configured, model, problem.until):
        unmet.append(f"the fit's past campaigns at {past} stay in it")
    fitted = definition_of(problem.model).timed
    new = [(key, each) for key, each in definition_of(model).timed if (key, each) not in fitted]
    if early := [key for key, each in new if any(0 < time < problem.until for time in each.times)]:
        unmet.append(f"its earlier changes of {listing(early)} take effect only then")
    message = (
        f"Scenario {name!r} acts from the end of the data, so {', and '.join(unmet)}. To ask what would have been, use "
        "`ensemble` with a fit."
    )
    return [warning("scenario_cannot_change_past", message, scenario=name)] if unmet else []
