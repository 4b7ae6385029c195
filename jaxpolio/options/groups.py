"""The groups of options: first those that verbs share, and then those that belong to one verb.

The latter are groups too, since a study and a report can hold any of them.
"""

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

from jaxpolio.options.declaring import Options, declared_options, group, option
from jaxpolio.options.kinds import (
    AS_GIVEN,
    CALENDAR,
    CAMPAIGNS,
    CHOICE,
    COUNT,
    FLAG,
    MOMENT,
    NAMES,
    OBJECT,
    OBSERVED,
    PAIRS,
    PATH,
    POSITIVE,
    TEXT,
    WHOLE,
    Campaign,
    Kind,
    parse_campaigns,
)
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document
from jaxpolio.support.errors import InputError, choose, whole
from jaxpolio.support.files import PathLike

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import ArrayLike
    from pandas import DataFrame

Time: TypeAlias = float | str | datetime.date  # a model time or a date

MOST_SCENARIOS, MOST_AHEAD = 100, 1000
SCENARIO_KEYS = ("set", "campaign", "campaigns", "campaign_effect", "preset", "keep_campaigns", "scale")


@runtime_checkable
class FitResult(Protocol):
    """What `jp.fit` returns, as far as it can stand for a saved fit."""

    diagnostics: list[Diagnostic]

    def to_dict(self) -> Document: ...


@group
class ModelSettings(Options):
    """Changes to a model: its values, its campaigns and its calendar."""

    preset: str | None = option(TEXT, "NAME", "A named set of parameters, initial state and time span.", default=None)
    fit: PathLike | FitResult | None = option(
        PATH, "FILE", "A saved fit, whose estimates are used. An ensemble draws from their uncertainty.", default=None
    )
    set: Mapping[str, object] | None = option(
        PAIRS,
        "NAME=VALUE",
        "A parameter or an initial compartment. VALUE may be steps(0:0.5, 365:0.8), linear(0:1, 10:2) "
        "or seasonal(MEAN, RELATIVE_AMPLITUDE, PEAK_TIME, PERIOD). With strata, it may be a table's file, and "
        "NAME@LABEL chooses cells.",
        default=None,
    )
    campaign: Mapping[Any, float | str] | Sequence[object] | None = option(
        CAMPAIGNS,
        "WHEN:SHARE",
        "Immunise that share of the susceptible at that time. With strata, SHARE@LABEL aims it.",
        default=None,
    )
    campaigns: "PathLike | DataFrame | Sequence[object] | None" = option(
        CALENDAR,
        "FILE",
        "A calendar of campaigns, with columns date and share, and one for each stratum.",
        default=None,
    )
    campaign_effect: float | str | None = option(
        TEXT, "SHARE", "A number or a parameter's name, which multiplies every campaign's share.", default=None
    )
    start: Time | None = option(MOMENT, "DATE", "The date of time 0, so that other times can be dates.", default=None)
    time_unit: str | None = option(
        CHOICE, "UNIT", "day, week, month or year, for a model that states none.", default=None
    )

    keep_campaigns: bool = option(
        FLAG, "", "With a fit: false leaves out its campaigns. `campaign` still applies.", default=True, has_flag=False
    )
    scale: Mapping[str, object] | None = option(
        PAIRS,
        "NAME=FACTOR",
        "Multiply a value, be it set, sampled or fitted. A parameter's FACTOR may be a schedule.",
        default=None,
        has_flag=False,
    )

    @property
    def rounds(self) -> list[Campaign]:
        return [] if self.campaign is None else parse_campaigns(self.campaign)

    @property
    def named_shares(self) -> list[str]:
        """The campaigns' shares, and their effect, that are names and not numbers."""
        shares = [*(share for _, share in self.rounds), self.campaign_effect]
        names = (share.partition("@")[0].strip() for share in shares if isinstance(share, str))
        return [name for name in names if name.isidentifier()]


@group
class EndTime(Options):
    until: Time | None = option(MOMENT, "T", "The end time.", default=None)


@group
class StepSettings(Options):
    dt: float | None = option(
        POSITIVE, "H", "The largest step. Without it, steps are chosen to meet the tolerance.", default=None
    )
    scheme: str = option(
        CHOICE, "NAME", "rk4, euler, nsfd, nsfd-simultaneous, nsfd2, tsit5 or kvaerno5.", default="rk4"
    )
    tolerance: float | None = option(
        POSITIVE,
        "E",
        "The error allowed, relative to each compartment's largest value: 1e-6, unless there is a dt.",
        default=None,
    )


@group
class SolverSettings(EndTime, StepSettings):
    """A trajectory's saved times, and the steps between them."""

    every: float | None = option(POSITIVE, "T", "The interval between saved times.", default=None)


@group
class SeedSettings(Options):
    seed: int = option(WHOLE, "N", "The seed of all random numbers.", default=0)


@group
class StochasticSettings(SeedSettings):
    stochastic: bool = option(FLAG, "", "Follow whole people, by chance, in place of the ODE.", default=False)


@group
class DynamicsSettings(StochasticSettings):
    check: bool = option(
        FLAG, "", "Compare the solution with diffrax's: in an ensemble, for 32 members.", default=False
    )


@group
class VariationSettings(SeedSettings):
    vary: Mapping[str, str] | None = option(
        PAIRS,
        "NAME=SPEC",
        "Sample a value, or `all` parameters. SPEC is 20%, uniform(a,b), loguniform(a,b), normal(m,s), "
        "lognormal(median,sigma), beta(a,b), gamma(shape,scale), invgamma(shape,scale) or triangular(a,mode,b).",
        default=None,
    )
    members: int | None = option(COUNT, "N", "The number of members: 10,000, or a table's rows.", default=None)


@group
class SamplingSettings(VariationSettings):
    table: "PathLike | DataFrame | Mapping[str, ArrayLike] | None" = option(
        PATH, "FILE", "Your own parameter sets: a column a name, a row a member.", default=None
    )
    sampler: str = option(CHOICE, "NAME", "sobol or random.", default="sobol")


@group
class DeviceSettings(Options):
    device: str = option(CHOICE, "NAME", "auto (a GPU if JAX has one), cpu or gpu.", default="auto")


@group
class ThreadSettings(Options):
    threads: int | None = option(
        COUNT, "N", "The number of threads. Without it, every core that may be used.", default=None
    )


@group
class LocalExecution(ThreadSettings, DeviceSettings):
    kernel: str = option(CHOICE, "NAME", "auto, native or xla.", default="auto")


@group
class Execution(LocalExecution):
    precision: str = option(CHOICE, "NAME", "float64 or float32.", default="float64")
    cluster: "str | Client | None" = option(
        OBJECT, "ADDRESS", "Run on Dask: `local`, or a scheduler's address.", default=None
    )


@group
class FileFormat(Options):
    """How a file becomes a table."""

    sheet: str | None = option(TEXT, "NAME", "The sheet of a workbook, or the file in an archive.", default=None)
    decimal: str | None = option(TEXT, "MARK", "The file's decimal mark, where it is in doubt: . or ,", default=None)
    encoding: str | None = option(
        TEXT, "NAME", "The file's encoding, if it is no Unicode and not Western European.", default=None
    )


@group
class CaseFileSettings(FileFormat):
    """How a case file becomes periods with counts."""

    time: str | None = option(
        TEXT,
        "COL",
        "The column of times, or two, as in year,week or start,end. A plain number is its period's end.",
        default=None,
    )
    count: str | None = option(TEXT, "COL", "The column of counts, or `rows` if each row is one case.", default=None)
    where: Mapping[str, object] | None = option(PAIRS, "COL=VALUE", "Use only the rows with this value.", default=None)
    from_: Time | None = option(MOMENT, "WHEN", "The first period to use.", default=None)
    to: Time | None = option(MOMENT, "WHEN", "The last period to use.", default=None)
    cumulative: bool = option(FLAG, "", "The counts are running totals.", default=False)
    dates: str | None = option(
        CHOICE,
        "FORM",
        "day-first or month-first, for dates such as 01/02/2021. For numbers: excel, excel-1904, r (days since 1970), "
        "years, or plain (model time).",
        default=None,
    )
    weeks: str | None = option(
        CHOICE, "NAME", "The calendar of week numbers: iso (from Monday), or mmwr or cdc (from Sunday).", default=None
    )
    date_marks: str | None = option(
        CHOICE, "SIDE", "start or end: whether a date is its period's first day or its last.", default=None
    )


@group
class Output(Options):
    out: PathLike | None = option(
        PATH, "PATH", "Where to write the results: a .json or .csv file, or a folder.", default=None
    )
    plot: PathLike | None = option(PATH, "FILE", "Save a figure as PNG, SVG or PDF.", default=None)
    overwrite: bool = option(FLAG, "", "Replace results and figures that already exist.", default=False, in_study=False)


@group
class SimulationSettings(DynamicsSettings, SolverSettings):
    sensitivity: bool = option(
        FLAG, "", "Add exact derivatives of each compartment by every value of the model.", default=False
    )


@group
class AnalysisSettings(SolverSettings):
    threshold: str | None = option(
        TEXT, "NAME", "Find the value of this parameter at which R0 crosses 1.", default=None
    )
    sweep: str | None = option(
        TEXT, "NAME=A:B", "Follow the equilibria along a parameter's range, as in transmission=0:4.", default=None
    )
    period: float | None = option(
        POSITIVE, "T", "The period of flows that use `t`, in model time. It gives the periodic R0.", default=None
    )


@group
class ComparisonSettings(EndTime):
    steps: Sequence[float] = option(
        NAMES, "H,H", "The step lengths to compare.", default=(0.01, 0.1, 1, 2, 10, 100, 1000)
    )


@group
class EnsembleSettings(SamplingSettings, DynamicsSettings, SolverSettings, Execution, FileFormat):
    outcomes: Sequence[str] | None = option(
        NAMES,
        "A,B",
        "final_, mean_, peak_ or peak_time_<compartment>, total_<flow>, r0; if stochastic, extinct, extinction_time. "
        "With strata, add @LABEL for some cells, or @STRATUM for each of its labels.",
        default=None,
    )
    derivatives: Sequence[str] = option(
        NAMES, "A,B", "Outcomes to differentiate by every varied value, for each member.", default=()
    )
    keep: int = option(WHOLE, "N", "Keep the trajectories of the first N members.", default=0)


@group
class SensitivitySettings(VariationSettings, SolverSettings, LocalExecution):
    outcome: str | None = option(
        TEXT,
        "NAME",
        "The outcome to explain, r0 unless it is given; or a compartment, to explain it over time.",
        default=None,
    )


@group
class ObservationSettings(Options):
    observe: str | Sequence[str] | Mapping[str, str] | None = option(
        OBSERVED,
        "NAME[=COLUMN]",
        "The flow (summed over each period) or compartment (at its end) that was counted, or a sum, a+b. For several "
        "series, give each with its column, as NAME=COLUMN. NAME@STRATUM fits each label to the rows that have it.",
        default=None,
    )
    likelihood: str = option(
        CHOICE, "NAME", "negative-binomial, poisson, normal or lognormal.", default="negative-binomial"
    )


@group
class EstimationSettings(ObservationSettings, SeedSettings, StepSettings, DeviceSettings, CaseFileSettings):
    free: Sequence[str] | None = option(
        NAMES,
        "A,B",
        "What to estimate: parameters, initial values, schedules, campaigns' shares, `reporting`.",
        default=None,
    )
    profile: bool = option(FLAG, "", "Give profile-likelihood intervals in place of Laplace's.", default=False)
    starts: int = option(COUNT, "N", "The number of starting points.", default=32)


@group
class FilterSettings(Options):
    particles: int | None = option(
        COUNT,
        "N",
        "The particles of a filter. Without it, 50,000 or fewer; a fit chooses its own number.",
        default=None,
    )


@group
class FitSettings(FilterSettings, StochasticSettings, EstimationSettings):
    prior: Mapping[str, str] | None = option(
        PAIRS,
        "NAME=SPEC",
        "A value's prior, which frees it and asks for the posterior. SPEC is as for `vary`, such as lognormal(2,0.3).",
        default=None,
    )
    posterior: bool = option(
        FLAG, "", "Give the posterior in place of the maximum, with default priors where none is given.", default=False
    )
    draws: int = option(COUNT, "N", "The number of draws from a posterior.", default=8000)

    @property
    def wants_posterior(self) -> bool:
        return self.posterior or bool(self.prior)


AHEAD = Kind(lambda name, value, _: whole(name, value, 1, MOST_AHEAD))


@group
class ForecastSettings(Options):
    ahead: int = option(AHEAD, "N", "The number of periods to forecast.", default=3)
    backtest: bool = option(
        FLAG, "", "Make the same forecast from each earlier period, and score it beside 'no change'.", default=False
    )
    hub: PathLike | None = option(PATH, "FILE", "Write the quantiles as the forecast hubs' CSV file.", default=None)
    reference_date: Time | None = option(
        MOMENT, "DATE", "The round's date in the hub file, from which horizons count.", default=None
    )


@group
class ByGroup(Options):
    by: str | None = option(
        TEXT, "COL", "Fit each value of this column, such as each country, on its own.", default=None
    )


def _scenarios(_: str, value: object, __: str) -> dict[str, dict[str, object]]:
    """Parse scenarios from a table of tables, or from a list of tables that each have a name."""
    if isinstance(value, list) and all(isinstance(each, Mapping) for each in value):
        named = {each.get("name"): {key: part for key, part in each.items() if key != "name"} for each in value}
        value = named if len(named) == len(value) and None not in named else None
    if not isinstance(value, Mapping) or not all(isinstance(each, Mapping) for each in value.values()):
        raise InputError('Give each scenario a table with a name of its own, such as [scenarios."two rounds"].')
    if not 2 <= len(value) <= MOST_SCENARIOS:
        raise InputError(f"There are {len(value)} scenarios. Give 2 to {MOST_SCENARIOS}; the first is the baseline.")
    return {str(name): _scenario(changes) for name, changes in value.items()}


def _scenario(changes: Mapping[str, object]) -> dict[str, object]:
    checked = {}
    for typed, value in changes.items():
        key = choose("key of a scenario", typed.lower().replace("-", "_"), SCENARIO_KEYS)
        checked[key] = declared_options(ModelSettings)[key].checked(value)
    return checked


SCENARIOS = Kind(_scenarios)


@group
class ByScenario(Options):
    scenarios: Mapping[str, Mapping[str, object]] | None = option(
        SCENARIOS,
        "",
        "By name, each one's `set`, `scale`, `preset` and options of campaigns. The first is the baseline.",
        default=None,
        has_flag=False,
    )


@group
class ReportHeading(Options):
    title: str | None = option(AS_GIVEN, "TEXT", "The report's heading.", default=None)
    description: str | None = option(AS_GIVEN, "TEXT", "The paragraph below the heading.", default=None)
