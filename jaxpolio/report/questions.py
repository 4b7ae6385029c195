"""The answers, with what the study asked first."""

from jaxpolio.inference.diagnostics import MISFIT
from jaxpolio.options.groups import Setting
from jaxpolio.options.signatures import ReportOptions
from jaxpolio.report import of_counts, of_runs
from jaxpolio.report.assumptions import assumptions_answer
from jaxpolio.report.contents import Contents
from jaxpolio.report.of_r0 import r0_answer
from jaxpolio.report.page import Answer, Doubt, Part
from jaxpolio.report.weakening import doubts_of, said_once, taken_as_real
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.estimates import Fitted, misfit_lead
from jaxpolio.results.forecasts import Forecast, Forecasts
from jaxpolio.results.grouped_fits import Fits
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.results.simulation import Simulation
from jaxpolio.results.stability import has_periodic_r0
from jaxpolio.support.diagnostics import with_code


def answers_of(contents: Contents, options: ReportOptions) -> list[Answer]:
    r0, matters, has_scenarios = r0_answer(contents), None, isinstance(contents.runs, Scenarios)
    # Unasked, what moves the baseline would be taken for what moves the difference between scenarios.
    if contents.sensitivity and (options.outcome or not has_scenarios):
        matters = of_runs.sensitivity_answer(contents.sensitivity, has_scenarios)
    bare = isinstance(contents.runs, Simulation)
    asked = [r0 if bare or options.threshold or options.sweep else None, matters if options.outcome else None]
    found = [*asked, *_main_answers(contents, options), r0, matters]
    answers = list({answer.question: answer for answer in found if answer}.values())
    unsettled = of_counts.unsettled(contents.fitted)
    answers = [answer._replace(parts=[*unsettled, *answer.parts]) for answer in answers]
    if contents.analysis and has_periodic_r0(contents.analysis):  # the page has what that warning asks for
        answers = [each._replace(parts=[part for part in each.parts if not _asks_for_period(part)]) for each in answers]
    first, *others = _misfit_first(answers, contents.fitted) if contents.fitted else answers
    answers = [first._replace(parts=[*first.parts, *map(Doubt.of, contents.diagnostics)]), *others]
    return [*said_once(answers), assumptions_answer(contents)]


def _asks_for_period(part: Part) -> bool:
    return isinstance(part, Doubt) and part.code == "r0_at_time_0"


def _misfit_first(answers: list[Answer], fit: Fitted) -> list[Answer]:
    """If the model does not fit, the page opens with that and with the fit, and every other answer with a caution."""
    if not (reasons := [Doubt.of(each) for each in with_code(fit.diagnostics, "misfit")]):
        return answers
    marked: list[Answer] = []
    for answer in sorted(answers, key=lambda each: each.question != of_counts.SHOWN):
        caution = Doubt(f"{MISFIT}, so do not rely on the answer to “{answer.question}”")
        lead: list[Part] = [caution] if marked else [*misfit_lead(fit), *reasons]
        rest = [part for part in answer.parts if not (isinstance(part, Doubt) and part in reasons)]
        marked.append(answer._replace(parts=[*lead, *rest]))
    return marked


def _main_answers(contents: Contents, options: ReportOptions) -> list[Answer | None]:
    runs, (fit, forecast, has_setting, _) = contents.runs, contents.evidence
    if isinstance(forecast, Forecasts):
        return [of_counts.forecasts_answer(forecast), of_counts.grouped_branches_answer(forecast)]
    if isinstance(fit, Fits):
        return [of_counts.fits_answer(fit)]
    answers: list[Answer | None] = [of_runs.scenarios_answer(contents, runs)] if isinstance(runs, Scenarios) else []
    if isinstance(forecast, Forecast):
        answers.append(of_counts.branches_answer(forecast, contents))
        answers += [
            of_counts.forecast_answer(forecast, taken_as_real(contents)),
            of_counts.elimination_answer(forecast),
        ]
    if isinstance(runs, Simulation):
        answers.append(of_runs.simulation_answer(contents, runs))
    is_changed = not has_setting and options.keywords(Setting).keys() - {"fit"}
    # The ensemble of a fit alone only says again what was counted.
    retells = fit and not (is_changed or options.until or options.stochastic or contents.varied)
    if isinstance(runs, Ensemble) and not retells:
        answers.append(of_runs.ensemble_answer(contents, runs))
    unseen = _unseen(contents, runs) if isinstance(runs, Ensemble) and retells and not forecast else []
    return [*answers, of_counts.fit_answer(fit, unseen) if fit else None]


def _unseen(contents: Contents, runs: Ensemble) -> list[Part]:
    """The totals that the model puts behind the counts."""
    assert contents.fitted is not None
    record, series = contents.fitted._record, contents.fitted._problem.series
    seen = [f"total_{term.partition('@')[0]}" for each in series for term in each.terms if record.reporting == 1]
    if set(doubts_of(runs)) - set(doubts_of(contents.fitted)):  # nobody asked for these, so doubtful ones are left out
        return []
    return [*of_runs.totals_findings(runs, "in the model, counted or not,", "95% interval ", seen)]
