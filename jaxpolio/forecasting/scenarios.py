"""A forecast's scenarios, each of which changes the model from the end of the data."""

import dataclasses
from collections.abc import Collection, Mapping

import numpy as np

from jaxpolio.core.campaigns import Round
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.switching import switching_model
from jaxpolio.core.values import own_keys
from jaxpolio.filtering.filters import FilteredState
from jaxpolio.filtering.futures import Futures
from jaxpolio.forecasting.predictive import Predictive, forecast_ode, forecast_stochastic
from jaxpolio.observation.parameters import role
from jaxpolio.observation.problem import Problem, split_setting
from jaxpolio.options.groups import ModelSettings
from jaxpolio.studies.configuration import apply_over_fit
from jaxpolio.support.errors import InputError, listing


class CounterfactualError(InputError):
    """A scenario that cannot act from the end of the data, such as one that asks what would have been."""


def forecast_scenario(
    problem: Problem,
    values: Mapping[str, np.ndarray],
    state: FilteredState | None,
    name: str,
    changes: Mapping[str, object],
    ahead: int,
) -> tuple[Predictive, Futures | None]:
    """A scenario's forecast from the posterior's draws, with the futures behind it if there is a filtered `state`."""
    later, drawn = scenario_model(problem, name, changes)
    own = {key: each for key, each in values.items() if key in drawn}
    if state:
        futures, predictive = forecast_stochastic(problem.continued(ahead), later, state._replace(values=own), ahead)
        return predictive, futures
    # The ODE runs as fitted until the last count, and then as the scenario.
    fitted = {key: values[key] for key in problem.space.keys}
    model, earlier = switching_model(problem.model, later, problem.until, problem.reads_campaigns, fitted)
    extended = problem._replace(configured=problem.configured._replace(model=model)).continued(ahead)
    return forecast_ode(extended, own | earlier, ahead), None


def scenario_model(problem: Problem, name: str, changes: Mapping[str, object]) -> tuple[Model, Collection[str]]:
    """A scenario's model, and the free values that it leaves to the draws. The problem ends with its last count."""
    setting, base = ModelSettings(**changes), problem.configured  # type: ignore[arg-type]
    if setting.preset:
        raise CounterfactualError(
            f"Scenario {name!r} has a preset, but it goes on from a fit. Change values with set or scale."
        )
    if observation := split_setting(ModelSettings(set={**(setting.scale or {}), **(setting.set or {})}))[1]:
        raise CounterfactualError(
            f"Scenario {name!r} changes {listing(observation)}, but a scenario changes only the model. For a reporting "
            "that changes after the counts, set it to a schedule in the study itself."
        )
    start = base.calendar.start
    stored = dataclasses.replace(base.study().options(ModelSettings), start=start and start.isoformat())
    try:
        model = apply_over_fit(base, stored, setting).model
    except InputError as error:
        raise InputError(f"Scenario {name!r}: {error}") from error
    changed = own_keys(model, setting.set or {})
    if initial := [key for key in (*changed, *own_keys(model, setting.scale or {})) if role(key) in model.compartments]:
        raise CounterfactualError(
            f"Scenario {name!r} changes the initial {listing(initial)}, but it starts from the hidden state at the end "
            "of the data. Change a parameter, or give it a campaign."
        )
    _check_campaigns(problem, model, name, only_drops=changes == {"keep_campaigns": False})
    ours, theirs = (_rounds_by_key(each) for each in (model, problem.model))
    kept = [
        key for key in problem.space.names if not {key, role(key)} & set(changed) and ours.get(key) == theirs.get(key)
    ]
    return model, kept


def _rounds_by_key(model: Model) -> dict[str, Round]:
    return {f"campaign.{place}": each for place, each in enumerate(definition_of(model).campaigns)}


def _check_campaigns(problem: Problem, model: Model, name: str, only_drops: bool) -> None:
    def rounds(model: Model) -> set[Round]:
        return {*definition_of(model).campaigns, *definition_of(model).calendar}

    def is_past(each: Round) -> bool:
        return each.time < problem.until or (problem.reads_campaigns and each.time == problem.until)

    timeline, fitted = problem.configured.timeline, rounds(problem.model)
    remedy = "To ask what would have been, use `ensemble` with a fit."
    if past := list(filter(is_past, rounds(model) - fitted)):
        raise CounterfactualError(
            f"Scenario {name!r} has a campaign at {timeline.when(min(each.time for each in past))}, but the counts "
            f"{timeline.until(problem.until)} are already seen. Give it a later one. {remedy}"
        )
    if only_drops and fitted and all(map(is_past, fitted)):
        raise CounterfactualError(
            f"Scenario {name!r} leaves out campaigns that are all past, and a forecast cannot undo those. {remedy}"
        )
