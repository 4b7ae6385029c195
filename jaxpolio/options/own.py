"""The options that belong to one verb. They are groups too, since a study and a report can hold any of them."""

from collections.abc import Mapping, Sequence

from jaxpolio.options.declaring import Options, declared, group, option
from jaxpolio.options.groups import (
    Chance,
    Dynamics,
    Execution,
    FileFormat,
    LocalExecution,
    Placing,
    Reading,
    Sampling,
    Seeded,
    Setting,
    Solving,
    Span,
    Stepping,
    Time,
    Varying,
)
from jaxpolio.options.kinds import (
    AS_GIVEN,
    CHOICE,
    COUNT,
    FLAG,
    MOMENT,
    NAMES,
    OBSERVED,
    PAIRS,
    PATH,
    POSITIVE,
    TEXT,
    WHOLE,
    Kind,
)
from jaxpolio.support.errors import InputError, choose, whole
from jaxpolio.support.files import PathLike

MOST_SCENARIOS, MOST_AHEAD = 100, 1000
SCENARIO_KEYS = ("set", "campaign", "campaigns", "campaign_effect", "preset", "keep_campaigns", "scale")


@group
class Simulating(Dynamics, Solving):
    sensitivity: bool = option(
        FLAG, "", "Add exact derivatives of each compartment by every value of the model.", default=False
    )


@group
class Analyzing(Solving):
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
class Comparing(Span):
    steps: Sequence[float] = option(
        NAMES, "H,H", "The step lengths to compare.", default=(0.01, 0.1, 1, 2, 10, 100, 1000)
    )


@group
class Ensembling(Sampling, Dynamics, Solving, Execution, FileFormat):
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
class Explaining(Varying, Solving, LocalExecution):
    outcome: str | None = option(
        TEXT,
        "NAME",
        "The outcome to explain, r0 unless it is given; or a compartment, to explain it over time.",
        default=None,
    )


@group
class Observing(Options):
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
class Estimating(Observing, Seeded, Stepping, Placing, Reading):
    free: Sequence[str] | None = option(
        NAMES,
        "A,B",
        "What to estimate: parameters, initial values, schedules, campaigns' shares, `reporting`.",
        default=None,
    )
    profile: bool = option(FLAG, "", "Give profile-likelihood intervals in place of Laplace's.", default=False)
    starts: int = option(COUNT, "N", "The number of starting points.", default=32)


@group
class Filtering(Options):
    particles: int | None = option(
        COUNT,
        "N",
        "The particles of a filter. Without it, 50,000 or fewer; a fit chooses its own number.",
        default=None,
    )


@group
class Fitting(Filtering, Chance, Estimating):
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
class Forecasting(Options):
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
    """From a table of tables, or from a list of tables that each have a name."""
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
        checked[key] = declared(Setting)[key].checked(value)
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
class About(Options):
    title: str | None = option(AS_GIVEN, "TEXT", "The report's heading.", default=None)
    description: str | None = option(AS_GIVEN, "TEXT", "The paragraph below the heading.", default=None)
