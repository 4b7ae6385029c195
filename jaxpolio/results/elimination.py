"""What a forecast adds for its reader: its scenarios and, if stochastic, the chance that the infection is gone."""

from collections.abc import Callable
from typing import TypeAlias

import pandas as pd

from jaxpolio.results.display import Section, chance_text, thinned
from jaxpolio.storage.forecast_records import ForecastRecord

When: TypeAlias = Callable[[float | str], str]  # words a period's end

SURE = 0.95
HEADINGS = {"extinct": "gone", "extinct_if_no_cases": "gone, if nothing is counted", "no_cases": "nothing is counted"}


def elimination_sections(table: pd.DataFrame, when: When) -> list[Section]:
    silent = table["no_cases"].notna().any()
    shown = table.set_index("end")[list(HEADINGS)[: 3 if silent else 1]].map(chance_text).rename(columns=HEADINGS)
    lead = "The chances by the end of each period ahead, given the counts so far:"
    return [lead, *thinned(shown), *([silence_text(table, when)] if silent else [])]


def silence_text(table: pd.DataFrame, when: When) -> str:
    chances = table["extinct_if_no_cases"]
    if (sure := table[chances >= SURE]).size:
        periods = sure["horizon"].iloc[0]
        return (
            f"If nothing is counted for {periods} more period{'s' * int(periods > 1)}, until "
            f"{when(sure['end'].iloc[0])}, the chance that the infection is gone is at least {SURE:.0%}."
        )
    if chances.isna().any():
        return "Where there is a dash, too few draws stay silent for so long to say what that would mean."
    return f"Even with no more cases, the chance stays below {SURE:.0%} in these periods. Give a larger --ahead."


def scenarios_table(record: ForecastRecord) -> pd.DataFrame:
    """For the first series that has a total: its counts to come, and how many fewer they are than in the first row.

    Where only compartments were counted, it has the quantiles of the first one's last count.
    """
    rows = {}
    for name, branch in (record.scenarios or {}).items():
        last = branch.periods[branch.periods[-1].horizon - 1]
        row = {f"q{level}": last.quantiles[level] for level in ("0.025", "0.5", "0.975")}
        for series in list(branch.mean)[:1]:
            quantiles = {f"q{level}": branch.ahead[series][level] for level in ("0.025", "0.5", "0.975")}
            row = quantiles | {"mean": branch.mean[series]}
        rows[name] = row | ({"extinct": branch.extinct[-1]} if branch.extinct else {})
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    if "mean" in table:
        table.insert(4, "averted", table["mean"].iloc[0] - table["mean"])
    return table


def scenario_sections(table: pd.DataFrame, end: str) -> list[Section]:
    shown = table.rename(columns={"q0.025": "2.5%", "q0.5": "median", "q0.975": "97.5%", "extinct": "gone"})
    for column in {"mean", "averted"} & set(shown):
        shown[column] = shown[column].map(lambda value: float(f"{value:.3g}"))
    if "gone" in shown:
        shown["gone"] = shown["gone"].map(chance_text)
    columns = [f"its counts to come until {end}", "how many fewer than the first one's they are on average"]
    columns = columns if "mean" in shown else [f"the quantiles of its count at {end}"]
    columns += ["the chance that the infection is then gone"] * ("gone" in shown)
    listed = ", ".join([*columns[:-1], "and " * (len(columns) > 1) + columns[-1]])
    return [f"Each scenario acts from the end of the data. These are {listed}:", shown]


def elimination_curves(record: ForecastRecord) -> pd.DataFrame | None:
    """`end`, from that of the data on, and a column for each line to draw."""
    if not (rows := record.elimination):
        return None
    curves = {"Given the counts so far": [row.extinct for row in rows]}
    curves |= {"If nothing more is counted": [row.extinct_if_no_cases for row in rows]}
    curves |= {f"Scenario: {name}": each.extinct or [] for name, each in (record.scenarios or {}).items()}
    ends = [record.fit.periods[-1].end, *(row.end for row in rows)]
    return pd.DataFrame({"end": ends} | {name: [record.extinct, *each] for name, each in curves.items()})
