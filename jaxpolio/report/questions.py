"""The order of a report's answers, with what the study asked first, and the last one, which lists the assumptions."""

import dataclasses
from collections.abc import Mapping

import pandas as pd

from jaxpolio.catalogue.result import values_table
from jaxpolio.core.model import definition_of, with_definition
from jaxpolio.ensembles.result import EnsembleData
from jaxpolio.ensembles.scenarios_result import ScenariosData
from jaxpolio.fitting.grouped_result import FitsData
from jaxpolio.fitting.result import FittedData, misfit_lead
from jaxpolio.forecasting.result import ForecastData, ForecastsData
from jaxpolio.observation.diagnostics import MISFIT
from jaxpolio.observation.parameters import role
from jaxpolio.options.groups import ModelSettings
from jaxpolio.options.signatures import ReportOptions
from jaxpolio.report.cautions import (
    cautions_of,
    changed_model_cautions,
    changes_text,
    drop_repeats,
    rounds_of,
    rounds_text,
)
from jaxpolio.report.contents import Contents
from jaxpolio.report.count_answers import (
    COUNTS_QUESTION,
    convergence_cautions,
    elimination_answer,
    fit_answer,
    fits_answer,
    forecast_answer,
    forecast_scenarios_answer,
    forecasts_answer,
    grouped_scenarios_answer,
)
from jaxpolio.report.page import Answer, Caution, Limit, Part
from jaxpolio.report.r0_answer import r0_answer
from jaxpolio.report.run_answers import (
    ensemble_answer,
    scenarios_answer,
    sensitivity_answer,
    simulation_answer,
    totals_findings,
)
from jaxpolio.results.display import show
from jaxpolio.sampling.distributions import Distribution
from jaxpolio.sampling.sources import SampledSource
from jaxpolio.simulation.result import SimulationData
from jaxpolio.stability.result import has_periodic_r0
from jaxpolio.support.diagnostics import with_code
from jaxpolio.support.errors import listing

TABLED = "from the table"


def answers_of(contents: Contents, options: ReportOptions) -> list[Answer]:
    r0, matters, has_scenarios = r0_answer(contents), None, isinstance(contents.runs, ScenariosData)
    # Unasked, what moves the baseline would be taken for what moves the difference between scenarios.
    if contents.sensitivity and (options.outcome or not has_scenarios):
        matters = sensitivity_answer(contents.sensitivity, has_scenarios)
    bare = isinstance(contents.runs, SimulationData)
    asked = [r0 if bare or options.threshold or options.sweep else None, matters if options.outcome else None]
    found = [*asked, *_main_answers(contents, options), r0, matters]
    answers = list({answer.question: answer for answer in found if answer}.values())
    unconverged = convergence_cautions(contents.fitted)
    answers = [answer._replace(parts=[*unconverged, *answer.parts]) for answer in answers]
    if contents.analysis and has_periodic_r0(contents.analysis):  # the page has what that warning asks for
        answers = [each._replace(parts=[part for part in each.parts if not _asks_for_period(part)]) for each in answers]
    first, *others = _misfit_first(answers, contents.fitted) if contents.fitted else answers
    answers = [first._replace(parts=[*first.parts, *map(Caution.of, contents.diagnostics)]), *others]
    return [*drop_repeats(answers), _assumptions_answer(contents)]


def _asks_for_period(part: Part) -> bool:
    return isinstance(part, Caution) and part.code == "r0_at_time_0"


def _misfit_first(answers: list[Answer], fit: FittedData) -> list[Answer]:
    """If the model does not fit, the page opens with that and with the fit, and every other answer with a caution."""
    if not (reasons := [Caution.of(each) for each in with_code(fit.diagnostics, "misfit")]):
        return answers
    marked: list[Answer] = []
    for answer in sorted(answers, key=lambda each: each.question != COUNTS_QUESTION):
        caution = Caution(f"{MISFIT}, so do not rely on the answer to “{answer.question}”")
        lead: list[Part] = [caution] if marked else [*misfit_lead(fit), *reasons]
        rest = [part for part in answer.parts if not (isinstance(part, Caution) and part in reasons)]
        marked.append(answer._replace(parts=[*lead, *rest]))
    return marked


def _main_answers(contents: Contents, options: ReportOptions) -> list[Answer | None]:
    runs, fit, forecast = contents.runs, contents.fit, contents.forecast
    if isinstance(forecast, ForecastsData):
        return [forecasts_answer(forecast), grouped_scenarios_answer(forecast)]
    if isinstance(fit, FitsData):
        return [fits_answer(fit)]
    answers: list[Answer | None] = [scenarios_answer(contents, runs)] if isinstance(runs, ScenariosData) else []
    if isinstance(forecast, ForecastData):
        answers.append(forecast_scenarios_answer(forecast, contents))
        answers += [
            forecast_answer(forecast, changed_model_cautions(contents)),
            elimination_answer(forecast),
        ]
    if isinstance(runs, SimulationData):
        answers.append(simulation_answer(contents, runs))
    is_changed = not contents.evidence.has_setting and options.keywords(ModelSettings).keys() - {"fit"}
    # The ensemble of a fit alone only says again what was counted.
    retells = fit and not (is_changed or options.until or options.stochastic or contents.varied)
    if isinstance(runs, EnsembleData) and not retells:
        answers.append(ensemble_answer(contents, runs))
    unseen = _uncounted_totals(contents, runs) if isinstance(runs, EnsembleData) and retells and not forecast else []
    return [*answers, fit_answer(fit, unseen) if fit else None]


def _uncounted_totals(contents: Contents, runs: EnsembleData) -> list[Part]:
    """The totals that the model puts behind the counts."""
    assert contents.fitted is not None
    record, series = contents.fitted.record, contents.fitted.problem.series
    seen = [f"total_{term.partition('@')[0]}" for each in series for term in each.terms if record.reporting == 1]
    if set(cautions_of(runs)) - set(
        cautions_of(contents.fitted)
    ):  # nobody asked for these, so doubtful ones are left out
        return []
    return [*totals_findings(runs, "in the model, counted or not,", "95% interval ", seen)]


def _range_text(distribution: Distribution) -> str:
    numbers = [show(float(each), 3) for each in distribution.arguments]
    if distribution.kind == "uniform":
        return " to ".join(dict.fromkeys(numbers))
    return f"{distribution.kind}({', '.join(numbers)})"


def _uncertain_values(contents: Contents) -> dict[str, str]:
    """What stands in the place of each value that is not one number."""
    source = contents.members and contents.members.source
    if isinstance(source, SampledSource):
        ranges = {name: _range_text(each) for name, each in source.distributions.items()}
        return dict.fromkeys(source.names, "estimated") | ranges
    if source:
        return dict.fromkeys(source.names, TABLED)
    return dict.fromkeys(contents.free, "estimated")


def _value_text(name: str, stated: str, uncertain: Mapping[str, str]) -> str:
    parts = {key: text for key, text in uncertain.items() if key.startswith(f"{name}.")}
    if name in uncertain or not parts:
        return uncertain.get(name, stated)
    if all(text == "estimated" for text in parts.values()):
        return f"{stated}, times an estimated factor" if f"{name}.factor" in parts else "estimated over time"
    return f"{stated}, with {listing((f'{key}: {text}' for key, text in parts.items()), 4)}"


def _assumptions_table(contents: Contents) -> pd.DataFrame:
    model, uncertain = contents.configured.model, _uncertain_values(contents)
    rows = {}
    for row in values_table(model).to_dict("records"):
        name, is_initial = row["name"], role(row["name"]) in model.compartments
        value = _value_text(name, row["value"], uncertain)
        if not (value.startswith("estimated") or (is_initial and value == "0") or name.endswith(".factor")):
            meaning = f"{row.get('meaning') or model.unit} at the start" if is_initial else row.get("meaning", "")
            rows[name] = {
                "meaning": meaning,
                "value": f"{value} {'' if is_initial or value == TABLED else row.get('unit', '')}".strip(),
            }
    if (fit := contents.fitted) and fit.record.fixed.get("reporting", 1) != 1:
        rows["reporting"] = {"meaning": "share that is counted", "value": show(fit.record.reporting, 3)}
    for name in (fit and fit.record.schedules) or {}:
        rows[name] = {"meaning": "share that is counted", "value": "changes in time"}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("assumed")
    return table.loc[:, (table != "").any()]


def _assumptions_answer(contents: Contents) -> Answer:
    model, timeline = contents.configured.model, contents.configured.timeline
    about = f"The model is {model.name}" + (f": {model.description}" if model.description else "")
    more = (
        f" It has {rounds_text(rounds, timeline)}." if (rounds := rounds_of(model, contents.estimated_rounds)) else ""
    )
    definition = definition_of(model)
    more += f" Each one's share is multiplied by {definition.effect}." if rounds and definition.effect else ""
    unscaled = with_definition(model, dataclasses.replace(definition, factors=()))
    more += f" It {changes_text(unscaled, model, timeline)}." if definition.factors else ""
    first = " All this is of the first scenario." * bool(contents.scenarios)
    table = _assumptions_table(contents)
    below: list[Part] = [table] if table.size else []
    return Answer("What does this rest on?", [Limit(f"{about.rstrip('.')}.{more}{first}")], below=below)
