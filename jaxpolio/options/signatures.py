"""What each verb takes. Each class here is that verb's Python signature, and the list of its command's flags."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

from jaxpolio.options.declaring import declared_options, group, option
from jaxpolio.options.groups import (
    AHEAD,
    AnalysisSettings,
    ByGroup,
    ByScenario,
    CaseFileSettings,
    ComparisonSettings,
    EnsembleSettings,
    EstimationSettings,
    FilterSettings,
    FitResult,
    FitSettings,
    ForecastSettings,
    ModelSettings,
    ObservationSettings,
    Output,
    ReportHeading,
    SeedSettings,
    SensitivitySettings,
    SimulationSettings,
    ThreadSettings,
)
from jaxpolio.options.kinds import AS_GIVEN, CHOICE, CHOICES, COUNT, PATH, POSITIVE, TRUTH
from jaxpolio.support.files import PathLike

if TYPE_CHECKING:
    from pandas import DataFrame, Series

    from jaxpolio.core.model import Model

Source: TypeAlias = "Model | PathLike | FitResult"
CaseFile: TypeAlias = "PathLike | DataFrame | Series | Mapping[str, object]"

MODEL_HELP = "A jp.Model, a built-in name, a Python file, a study, or a fit."
FILE_HELP = "The case file, or a DataFrame or a dict of columns."


@group
class OnModel(ModelSettings, Output):
    model: Source = option(AS_GIVEN, "MODEL", MODEL_HELP, kw_only=False)


@group
class DescribeOptions(ModelSettings, Output):
    model: "Source | None" = option(
        AS_GIVEN, "MODEL", f"{MODEL_HELP} Without it, all built-in models.", default=None, kw_only=False
    )


@group
class SimulateOptions(SimulationSettings, OnModel):
    pass


@group
class AnalyzeOptions(AnalysisSettings, OnModel):
    pass


@group
class CompareOptions(ComparisonSettings, OnModel):
    scheme: str | None = option(
        CHOICES, "A,B", "Some of the fixed-step schemes, as in euler,nsfd. Without it, all.", default=None
    )


@group
class OneEnsembleOptions(EnsembleSettings, OnModel):
    out: PathLike | None = option(
        PATH, "FOLDER", "A folder to which the members stream. A broken run resumes in it.", default=None
    )
    keep_members: bool = option(
        AS_GIVEN,
        "",
        "Hold the members in memory, where there is no `out`.",
        default=True,
        has_flag=False,
        in_study=False,
    )


@group
class EnsembleOptions(OneEnsembleOptions, ByScenario):
    pass


@group
class SensitivityOptions(SensitivitySettings, OnModel):
    members: int = option(COUNT, "N", "The number of base samples.", default=2**14)


@group
class ReadCasesOptions(CaseFileSettings, Output):
    file: CaseFile = option(PATH, "FILE", FILE_HELP, kw_only=False)


@group
class MaximumOptions(EstimationSettings, OnModel):
    model: Source = option(AS_GIVEN, "MODEL", "A jp.Model, a built-in name, a Python file or a study.", kw_only=False)
    file: "CaseFile | None" = option(PATH, "FILE", f"{FILE_HELP} A study may name it.", default=None, kw_only=False)
    fit: PathLike | FitResult | None = option(
        PATH, "FILE", "Refused: a fit cannot start from a saved one.", default=None, has_flag=False
    )


@group
class OneFitOptions(MaximumOptions, FitSettings):
    pass


@group
class FitOptions(OneFitOptions, ByGroup):
    pass


@group
class OnCounts(OnModel):
    """Those of a file, or of a saved fit."""

    file: "CaseFile | None" = option(
        PATH, "FILE", f"{FILE_HELP} A study may name it, and a saved fit holds its counts.", default=None, kw_only=False
    )
    likelihood: str = option(
        CHOICE, "NAME", "negative-binomial, unless a saved fit has another; poisson, normal or lognormal.", default=""
    )


@group
class OneForecastOptions(OnCounts, ForecastSettings, FitSettings, ByScenario):
    pass


@group
class ForecastOptions(OneForecastOptions, ByGroup):
    pass


@group
class FilterOptions(OnCounts, FilterSettings, ObservationSettings, SeedSettings, ThreadSettings, CaseFileSettings):
    dt: float | None = option(POSITIVE, "H", "The largest step. Without it, one whose bias is about 1%.", default=None)


@group
class ReproduceOptions(Output):
    paper: str | None = option(
        AS_GIVEN,
        "PAPER",
        "feng, alrawajeh, rafiq, angelika or bolarin. Without it, all five.",
        default=None,
        kw_only=False,
    )


@group
class StudyOptions(
    ReportHeading,
    ModelSettings,
    SimulationSettings,
    AnalysisSettings,
    ComparisonSettings,
    EnsembleSettings,
    ByScenario,
    SensitivitySettings,
    ForecastSettings,
    FitSettings,
    ByGroup,
):
    """All that a study can say about a model."""


@group
class DescribedOptions(DescribeOptions, StudyOptions):
    """`describe` shows every key of a study, although it takes few of them as keywords."""

    file: "CaseFile | None" = option(PATH, "FILE", FILE_HELP, default=None)


@group
class ReportOptions(StudyOptions):
    study: Source = option(
        AS_GIVEN, "STUDY", "A study; or a jp.Model, a built-in name or a Python file.", kw_only=False
    )
    file: "CaseFile | None" = option(
        PATH, "FILE", f"{FILE_HELP} With one, the page has the fit too.", default=None, kw_only=False
    )
    out: PathLike | None = option(PATH, "FILE.html", "Where to write the page.", default=None, in_study=False)
    overwrite: bool = option(TRUTH, "", "Replace a page that already exists.", default=False, in_study=False)
    ahead: int = option(AHEAD, "N", "Add a forecast of so many periods, from the posterior.", default=0)
    model: "Source | None" = option(AS_GIVEN, "MODEL", "Takes the place of `study`.", default=None)
    format_version: object = option(
        AS_GIVEN, "N", "Has no effect, so that a study's keys can be passed on.", default=None
    )


# Every option that a study or a flag can name, by that name.
OPTIONS = {
    each.key: each
    for each in (
        *declared_options(StudyOptions).values(),
        declared_options(ReadCasesOptions)["file"],
        *declared_options(Output).values(),
    )
}
