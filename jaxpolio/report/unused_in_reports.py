"""The options that have no effect on a report, because the page lacks the part that they are for."""

from collections.abc import Iterator, Mapping
from typing import cast

from jaxpolio.ensembles.unused_in_ensembles import unused_by_members, unused_table_format
from jaxpolio.options.declaring import declared
from jaxpolio.options.groups import FileFormat, Reading, Setting
from jaxpolio.options.signatures import EnsembleOptions, ReportOptions, Source
from jaxpolio.options.unused import Unused
from jaxpolio.results.base import Result
from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.studies.fitted import saved_fit
from jaxpolio.verbs.ensemble import varied_in
from jaxpolio.verbs.fit import STARTS_UNUSED

OF_A_FIT = ("observe", "likelihood", "free", "profile", "starts", "draws", "particles", "by")
OF_AN_ENSEMBLE = (
    "table", "members", "sampler", "outcomes", "derivatives", "keep", "kernel", "precision", "threads", "cluster",
)  # fmt: skip


def unused_in_report(options: ReportOptions, results: Mapping[str, Result]) -> Iterator[Unused]:
    """`results` has the result behind each part of the page."""
    yield Unused(["steps"], "a report compares no schemes. Run `jaxpolio compare`.")
    yield Unused(["hub", "reference_date"], "a report writes no hub file. Run `jaxpolio forecast` with --hub.")
    is_fitted = options.file is not None or ("forecast" in results and not _only_shows_forecast(options))
    is_posterior = is_fitted and (options.wants_posterior or "forecast" in results)
    if not is_fitted:
        reading = [name for name in declared(Reading) if name not in declared(FileFormat)]
        yield Unused([*reading, *OF_A_FIT], "the report fits nothing. Name a case file after the model.")
        yield from unused_table_format(options.narrowed(EnsembleOptions))
    elif is_posterior:
        yield STARTS_UNUSED

    if runs := cast(Ensemble | Scenarios | None, results.get("ensemble") or results.get("scenarios")):
        for each in unused_by_members(options.narrowed(EnsembleOptions), varied_in(runs)):
            yield each._replace(keywords=[name for name in each.keywords if name != "seed" or not is_fitted])
    else:
        names = [*OF_AN_ENSEMBLE, *["seed"] * (not is_fitted), *["device"] * (not is_posterior)]
        names += [] if "simulation" in results else ["check"]
        names += ["stochastic"] if is_fitted and not is_posterior else []
        yield Unused(names, "this report runs no ensemble. Add --vary, or run `jaxpolio ensemble`.")
    if "simulation" not in results:
        yield Unused(["sensitivity"], "this report has no single trajectory. Run `jaxpolio simulate` with it.")
    if "sensitivity" not in results:
        yield Unused(["outcome"], "values are ranked only with --vary, and with no --stochastic or --by.")
    if options.by is not None and is_fitted:  # the page itself names the other questions that it leaves out
        yield Unused(["every", "period"], "a report with --by has only each group's fit. Choose one with --where.")
    elif "analysis" not in results:
        yield Unused(["threshold", "sweep", "period"], "the model has no R0. Give it `infected` and a jp.Infection.")


def _only_shows_forecast(options: ReportOptions) -> bool:
    """Whether a saved forecast goes on the page as it is."""
    if options.ahead or options.backtest or options.scenarios or options.keywords(Setting).keys() - {"fit"}:
        return False
    saved = saved_fit(cast(Source, options.model), options)
    return saved is not None and saved.forecast is not None
