"""The groups of options that verbs share."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

from jaxpolio.options.declaring import Options, group, option
from jaxpolio.options.kinds import (
    CALENDAR,
    CAMPAIGNS,
    CHOICE,
    COUNT,
    FLAG,
    MOMENT,
    OBJECT,
    PAIRS,
    PATH,
    POSITIVE,
    TEXT,
    WHOLE,
    Campaign,
    parse_campaigns,
)
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document
from jaxpolio.support.files import PathLike

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import ArrayLike
    from pandas import DataFrame

Time: TypeAlias = float | str | datetime.date  # a model time or a date


@runtime_checkable
class FitResult(Protocol):
    """What `jp.fit` returns, as far as it can stand for a saved fit."""

    diagnostics: list[Diagnostic]

    def to_dict(self) -> Document: ...


@group
class Setting(Options):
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
class Span(Options):
    until: Time | None = option(MOMENT, "T", "The end time.", default=None)


@group
class Stepping(Options):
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
class Solving(Span, Stepping):
    """A trajectory's saved times, and the steps between them."""

    every: float | None = option(POSITIVE, "T", "The interval between saved times.", default=None)


@group
class Seeded(Options):
    seed: int = option(WHOLE, "N", "The seed of all random numbers.", default=0)


@group
class Chance(Seeded):
    stochastic: bool = option(FLAG, "", "Follow whole people, by chance, in place of the ODE.", default=False)


@group
class Dynamics(Chance):
    check: bool = option(
        FLAG, "", "Compare the solution with diffrax's: in an ensemble, for 32 members.", default=False
    )


@group
class Varying(Seeded):
    vary: Mapping[str, str] | None = option(
        PAIRS,
        "NAME=SPEC",
        "Sample a value, or `all` parameters. SPEC is 20%, uniform(a,b), loguniform(a,b), normal(m,s), "
        "lognormal(median,sigma), beta(a,b), gamma(shape,scale), invgamma(shape,scale) or triangular(a,mode,b).",
        default=None,
    )
    members: int | None = option(COUNT, "N", "The number of members: 10,000, or a table's rows.", default=None)


@group
class Sampling(Varying):
    table: "PathLike | DataFrame | Mapping[str, ArrayLike] | None" = option(
        PATH, "FILE", "Your own parameter sets: a column a name, a row a member.", default=None
    )
    sampler: str = option(CHOICE, "NAME", "sobol or random.", default="sobol")


@group
class Placing(Options):
    device: str = option(CHOICE, "NAME", "auto (a GPU if JAX has one), cpu or gpu.", default="auto")


@group
class Threading(Options):
    threads: int | None = option(
        COUNT, "N", "The number of threads. Without it, every core that may be used.", default=None
    )


@group
class LocalExecution(Threading, Placing):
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
class Reading(FileFormat):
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
