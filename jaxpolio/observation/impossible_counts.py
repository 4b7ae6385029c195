"""Counts that a fitted ODE cannot give, or can hardly give: which count it is, and why."""

from collections.abc import Mapping

import numpy as np

from jaxpolio.core.values import network_of, strata_of
from jaxpolio.observation.diagnostics import NEW_INTRODUCTION, inaccurate_counts, unlikely_count
from jaxpolio.observation.prediction import Predictor
from jaxpolio.observation.problem import Problem
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED
from jaxpolio.support.diagnostics import Diagnostic

UNLIKELY = 1e-5  # an expected count, below which a case is worth a warning
LARGE_COUNT_ERROR = 0.01  # relative, which changes the log-likelihood by as much for each case


def _count_text(problem: Problem, series: int, period: int) -> str:
    """Such as "the count of 1 in the period that ends at week 52 (day 364)"."""
    periods = problem.data[series]
    owner = f" for {problem.series[series].name}" if len(problem.series) > 1 else ""
    end = problem.when(periods.table()["end"][period])
    return f"the count of {periods.counts[period]:g}{owner} in the period that ends at {end}"


def _is_impossible(problem: Problem, expected: np.ndarray) -> np.ndarray:
    """For expected counts [series, period, member]: whether nothing is expected where something was counted."""
    needs_some = (problem.counts > 0) & (not problem.observation.likelihood.is_signed)
    return np.asarray(needs_some[..., None] & (expected < SMALLEST_EXPECTED))


def impossible_count(problem: Problem, values: Mapping[str, np.ndarray], expected: np.ndarray) -> str:
    """The earliest count that the first such member cannot give, with the cause and a remedy; or else "".

    `expected` is [series, period, member], for the members in `values`.
    """
    found = np.argwhere(_is_impossible(problem, expected).T)
    if not len(found):
        return ""
    member, period, series = found[0]
    own = {name: each[[member]] for name, each in values.items()}
    return f"The model cannot give {_count_text(problem, series, period)}. {_cause(problem, own, series, period)}"


def _cause(problem: Problem, values: Mapping[str, np.ndarray], series: int, period: int) -> str:
    """Say why the one member in `values` expects nothing of this count."""
    network, strata, observed = network_of(problem.model), strata_of(problem.model), problem.series[series]
    if not np.broadcast_to(problem.reported_shares(values)[..., 0], problem.counts.shape)[series, period]:
        return "Its reporting is 0 then. Give a share above 0, or leave that count out."
    name, aim = strata.cut(observed.terms[0])
    cells = [compartment + aim for compartment in network.compartments]
    paths = Predictor(problem, values, also_saved=cells).paths(values)
    start, end = problem.places[series, :, period]
    amounts = np.array([paths[each][: end + 1, 0] for each in cells])  # [compartment, time]
    infected, where = amounts[list(network.infected)].sum(axis=0), f" in {aim[1:].replace('@', ', ')}" * bool(aim)
    source = network.links[network.flow_names.index(name)].source if name in problem.model.flows else None
    if source is not None and source not in network.infected and not amounts[source, start:].any():
        return f"{name} flows from {cells[source]}, which is empty then. Check its initial value, and any campaign."
    if network.infected and not infected.any():
        return (
            f"Nobody is infected{where} at any time until then. Start the model with someone infected, free that "
            "value, or add importations."
        )
    if network.infected and infected[-1] < SMALLEST_EXPECTED**0.9:
        return f"By then the infection{where} has fallen too low for a float to hold. {NEW_INTRODUCTION}"
    if observed.summed:
        return f"The rate of {observed.name} is 0 throughout that period. Check the values and schedules in it."
    return f"Nothing has flowed into {observed.name} by then. Check its initial value, and the rates of its inflows."


def unlikely_count_warnings(problem: Problem, expected: np.ndarray) -> list[Diagnostic]:
    """Warn of a case where a fit expects almost none, which can move the estimates more than all other counts.

    `expected` is [series, period].
    """
    unlikely = (problem.counts > 0) & (expected >= SMALLEST_EXPECTED) & (expected < UNLIKELY)
    if not (problem.observation.likelihood.is_discrete and unlikely.any()):
        return []
    series, period = np.unravel_index(np.where(unlikely, expected, np.inf).argmin(), expected.shape)
    is_late = expected[series, :period].max(initial=0) > UNLIKELY
    return [unlikely_count(_count_text(problem, int(series), int(period)), expected[series, period], is_late)]


def given_step_warnings(predictor: Predictor, draws: Mapping[str, np.ndarray]) -> list[Diagnostic]:
    """Warn if given steps, which may suit an outbreak's peak, are too long for the small counts that follow it."""
    spec = predictor.solver.spec
    if spec.controlled or spec.adaptive:
        return []
    error = predictor.error_on_given_steps({name: each[:16] for name, each in draws.items()})
    return [inaccurate_counts(error)] if error > max(LARGE_COUNT_ERROR, spec.tolerance) else []
