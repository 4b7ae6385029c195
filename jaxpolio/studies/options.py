"""Every option, once: the command line, study files and Python keywords all take their meaning from this table."""

import datetime
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxpolio.support.errors import InputError, choose, number, positive, whole
from jaxpolio.support.files import user_path

MOST_SCENARIOS = 100
MOST_MEMBERS = 4_000_000_000  # the Sobol sequence has 2^32 points


class Option(NamedTuple):
    kind: str
    placeholder: str
    help: str


OPTIONS = {
    "preset": Option("text", "NAME", "A named set of parameters, initial state and time span."),
    "set": Option(
        "pairs",
        "NAME=VALUE",
        "A parameter or an initial compartment; repeatable. VALUE may be steps(0:0.5, 365:0.8), linear(0:1, 10:2) "
        "or seasonal(MEAN, RELATIVE_AMPLITUDE, PEAK_TIME, PERIOD).",
    ),
    "campaign": Option("campaigns", "WHEN:SHARE", "Immunise that share of the susceptible at that time; repeatable."),
    "start": Option("time", "DATE", "The date of time 0, so that other times can be dates."),
    "time_unit": Option("choice", "UNIT", "day, week, month or year, for a model that states none."),
    "until": Option("time", "T", "The end time."),
    "every": Option("positive", "T", "The interval between saved times."),
    "dt": Option("positive", "H", "The largest step. Without it, steps are chosen to meet the tolerance."),
    "tolerance": Option("positive", "E", "The error allowed, relative to each compartment's largest value [1e-6]."),
    "scheme": Option("choice", "NAME", "rk4 (default), euler, nsfd, nsfd-simultaneous, nsfd2, tsit5 or kvaerno5."),
    "check": Option("flag", "", "Compare a sample of members with diffrax."),
    "sensitivity": Option("flag", "", "Add exact derivatives of each compartment by every value of the model."),
    "threshold": Option("text", "NAME", "Find the value of this parameter at which R0 crosses 1."),
    "sweep": Option("text", "NAME=A:B", "Follow the equilibria as this parameter goes from A to B."),
    "steps": Option("names", "H,H", "The step lengths to compare [0.01,0.1,1,2,10,100,1000]."),
    "vary": Option(
        "pairs",
        "NAME=SPEC",
        "Sample a value, or `all` parameters; repeatable. SPEC is 20%, uniform(a,b), loguniform(a,b), normal(m,s), "
        "lognormal(median,sigma), beta(a,b), gamma(shape,scale) or triangular(a,mode,b).",
    ),
    "table": Option("path", "FILE", "Your own parameter sets: a column a name, a row a member."),
    "members": Option("count", "N", "The number of members, or of base samples in a sensitivity analysis."),
    "seed": Option("whole", "N", "The seed of all random numbers [0]."),
    "sampler": Option("choice", "NAME", "sobol (default) or random."),
    "outcomes": Option("names", "A,B", "final_, mean_, peak_ or peak_time_<compartment>, total_<flow>, r0."),
    "outcome": Option("text", "NAME", "The outcome to explain [r0], or a compartment, to explain it over time."),
    "cluster": Option("object", "ADDRESS", "Run on Dask: `local`, or a scheduler's address."),
    "stochastic": Option("flag", "", "Follow whole people, by chance, in place of the ODE."),
    "scenarios": Option("scenarios", "", "In a study: named tables of `set` and `campaign`, compared with the first."),
    "keep": Option("whole", "N", "Keep the trajectories of the first N members."),
    "kernel": Option("choice", "NAME", "auto (default), native or xla."),
    "precision": Option("choice", "NAME", "float64 (default) or float32."),
    "device": Option("choice", "NAME", "auto (default: a GPU if JAX has one), cpu or gpu."),
    "derivatives": Option("names", "A,B", "Outcomes to differentiate by every varied value, for each member."),
    "threads": Option("count", "N", "The number of threads [every core that the process may use]."),
    "file": Option("path", "FILE", "The case file."),
    "time": Option("text", "COL", "The column of times, or two of them, as in year,week or start,end."),
    "count": Option("text", "COL", "The column of counts, or `rows` if each row is one case."),
    "where": Option("pairs", "COL=VALUE", "Use only the rows with this value; repeatable."),
    "from": Option("time", "WHEN", "The first period to use."),
    "to": Option("time", "WHEN", "The last period to use."),
    "cumulative": Option("flag", "", "The counts are running totals."),
    "dates": Option(
        "choice",
        "FORM",
        "day-first or month-first, for dates such as 01/02/2021. For numbers: excel, excel-1904, r (days since 1970), "
        "years, or plain (model time).",
    ),
    "weeks": Option("choice", "NAME", "The calendar of week numbers: iso (from Monday), or mmwr or cdc (from Sunday)."),
    "date_marks": Option("choice", "SIDE", "start or end: whether a date is its period's first day or its last."),
    "by": Option("text", "COL", "Fit each value of this column, such as each country, on its own."),
    "observe": Option(
        "text", "NAME", "The flow (summed over each period) or compartment (at its end) that was counted."
    ),
    "free": Option("names", "A,B", "The parameters and initial values to estimate."),
    "likelihood": Option("choice", "NAME", "negative-binomial (default), poisson or normal."),
    "profile": Option("flag", "", "Give profile-likelihood intervals in place of Laplace's."),
    "starts": Option("count", "N", "The number of starting points [32]."),
    "fit": Option("path", "FILE", "A saved fit, whose estimates are used. An ensemble draws from their uncertainty."),
    "sheet": Option("text", "NAME", "The sheet of a workbook, or the file in an archive."),
    "decimal": Option("text", "MARK", "The file's decimal mark, where it is in doubt: . or ,"),
    "encoding": Option("text", "NAME", "The file's encoding, if it is no Unicode and not Western European."),
    "out": Option("path", "PATH", "Where to write the results: a .json or .csv file, or a folder."),
    "plot": Option("path", "FILE", "Save a figure as PNG, SVG or PDF."),
    "overwrite": Option("flag", "", "Replace results and figures that already exist."),
}
COMMON = ("preset", "fit", "set", "campaign", "start", "time_unit")
OUTPUT = ("out", "plot", "overwrite")


def normalised(name: str, value: Any) -> Any:
    """An option's value in one form, whether it came from the command line, a study or Python."""
    kind, placeholder, _ = OPTIONS[name]
    if kind in ("count", "whole"):
        return whole(name, value, int(kind == "count"), MOST_MEMBERS if kind == "count" else 2**63 - 1)
    if kind in ("positive", "number"):
        return positive(name, value) if kind == "positive" else number(name, value)
    if kind == "pairs":
        return _pairs(name, value)
    if kind == "scenarios":
        return _scenarios(value)
    if kind == "campaigns":
        return _campaigns(value)
    if kind == "names":
        return [part.strip() for each in _listed(value) for part in str(each).split(",") if part.strip()]
    if kind == "path":
        return user_path(value) if isinstance(value, str | os.PathLike) else value
    if kind == "time" and isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if (kind == "flag") != isinstance(value, bool) or (kind != "object" and isinstance(value, list | dict)):
        raise InputError(f"{name} is {value!r}. Give {placeholder or 'true or false'}.")
    if kind == "choice":  # one of the package's own words, which are in lower case and joined by hyphens
        return re.sub(r"\b +\b|_", "-", str(value).strip().lower())
    return str(value).strip() if kind == "text" else value


def _listed(value: Any) -> list[Any]:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]


def _pairs(name: str, value: Any) -> dict[str, Any]:
    pairs: dict[str, Any] = {}
    if isinstance(value, Mapping):
        for key, each in value.items():
            # TOML reads the bare key coverage.0 as a table.
            pairs |= {f"{key}.{i}": part for i, part in each.items()} if isinstance(each, Mapping) else {key: each}
        return pairs
    for each in _listed(value):
        key, equals, rest = (part.strip() for part in str(each).partition("="))
        if not equals or not key:
            raise InputError(f"{name} is {each!r}. Give {OPTIONS[name].placeholder}.")
        if pairs.setdefault(key, rest) != rest:
            raise InputError(f"{name} gives {key} twice, as {pairs[key]!r} and {rest!r}. Keep one.")
    return pairs


def _campaigns(value: Any) -> list[tuple[Any, Any]]:
    campaigns = []
    for each in value.items() if isinstance(value, Mapping) else _listed(value):
        parts = re.split(r"\s*:\s*", each.strip()) if isinstance(each, str) else _listed(each)
        if len(parts) != 2 or isinstance(each, Mapping):
            raise InputError(f"campaign is {each!r}. Give WHEN:SHARE, such as 30:0.8.")
        campaigns.append((parts[0], parts[1]))
    return campaigns


def _scenarios(value: Any) -> dict[str, dict[str, Any]]:
    """From a table of tables, or from a list of tables that each have a name."""
    if isinstance(value, list) and all(isinstance(each, Mapping) for each in value):
        named = {each.get("name"): {key: part for key, part in each.items() if key != "name"} for each in value}
        value = named if len(named) == len(value) and None not in named else None
    if not isinstance(value, Mapping) or not all(isinstance(each, Mapping) for each in value.values()):
        raise InputError('Give each scenario a table with a name of its own, such as [scenarios."two rounds"].')
    if not 2 <= len(value) <= MOST_SCENARIOS:
        raise InputError(f"There are {len(value)} scenarios. Give 2 to {MOST_SCENARIOS}; the first is the baseline.")
    return {
        str(name): {
            key.lower(): normalised(choose("key of a scenario", key.lower(), ("set", "campaign", "preset")), part)
            for key, part in each.items()
        }
        for name, each in value.items()
    }
