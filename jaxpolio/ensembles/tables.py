"""From the arrays that blocks give to the tables and the records that users read."""

import math

import numpy as np
import pandas as pd

from jaxpolio.engine.kernel import LEVEL, RISING
from jaxpolio.ensembles.plan import Plan
from jaxpolio.ensembles.summaries import Summary, summary_statistics
from jaxpolio.numerics.arrays import Z_95
from jaxpolio.schemes.step import OK, STATUSES
from jaxpolio.storage.records import QUANTILES, OutcomeRecord


def outcome_rows(plan: Plan) -> dict[str, int]:
    """The row of each outcome and derivative, by its name. The endings are left out: only diagnostics use them."""
    spec = plan.spec
    rows = {each.name: row for row, each in enumerate(spec.outcome_rows) if each.kind != "ending"}
    derivatives = [f"d_{of}/d_{by}" for of in spec.differentiated_rows for by in spec.by]
    return rows | {name: row for row, name in enumerate(derivatives, start=len(spec.outcome_rows))}


def _ending_rows(plan: Plan) -> dict[str, int]:
    return {each.name: row for row, each in enumerate(plan.spec.outcome_rows) if each.kind == "ending"}


def members_table(plan: Plan, rows: list[np.ndarray]) -> pd.DataFrame:
    """Join blocks' rows into a table with a row for each member: its values, outcomes and status."""
    varied = plan.source.names
    hidden = [len(varied) + row for row in _ending_rows(plan).values()]
    joined = np.hstack([np.delete(block, hidden, axis=0) for block in rows] if hidden else rows)
    table = pd.DataFrame(joined[:-1].T, columns=[*varied, *outcome_rows(plan)], copy=False)
    table["status"] = pd.Categorical.from_codes(joined[-1].astype(np.int8), pd.Index(STATUSES))
    return table


def trajectories_table(plan: Plan, paths: list[np.ndarray]) -> pd.DataFrame | None:
    """Join blocks' paths [time, variable, member] into a table with a row for each member and time."""
    if not paths:
        return None
    joined = np.concatenate(paths, axis=-1).transpose(2, 0, 1)
    index = pd.MultiIndex.from_product([range(len(joined)), plan.tuning.times], names=["member", "time"])
    return pd.DataFrame(joined.reshape(len(index), -1), index, plan.spec.saved_rows).reset_index()


def bands_table(plan: Plan, summary: Summary) -> pd.DataFrame:
    """Tabulate the mean, sd and quantiles, with a row for each time and variable."""
    times, names = plan.tuning.times, plan.spec.saved_rows
    columns = summary_statistics(plan.band_centre, summary.band_sums, summary.statuses[OK], summary.bands)
    return pd.DataFrame({"time": np.repeat(times, len(names)), "variable": list(names) * len(times)} | columns)


def outcome_records(plan: Plan, summary: Summary) -> dict[str, OutcomeRecord]:
    _, _, counts, above_1 = summary.outcome_sums
    columns = summary_statistics(plan.outcome_centre, summary.outcome_sums, counts, summary.outcomes)
    records = {}
    for name, row in outcome_rows(plan).items():
        count, mean = int(counts[row]), float(columns["mean"][row])
        share = float(above_1[row] / count) if count else math.nan
        records[name] = OutcomeRecord(
            mean=mean,
            sd=float(columns["sd"][row]),
            quantiles={str(level): float(columns[f"q{level}"][row]) for level in QUANTILES},
            count=count,
            share_above_1=share if name == "r0" else None,
            interval=_wilson_interval(mean, count) if name.partition("@")[0] == "extinct" and count else None,
        )
    return records


def _wilson_interval(share: float, count: int) -> list[float]:
    """Wilson's 95% score interval for a proportion, which holds near 0 and 1 too."""
    centre = share + Z_95 * Z_95 / count / 2
    margin = Z_95 * (max(share * (1 - share), 0) / count + (Z_95 / count / 2) ** 2) ** 0.5
    return [min(max((centre + side * margin) / (1 + Z_95 * Z_95 / count), 0), 1) for side in (-1, 1)]


def failure_counts(summary: Summary) -> dict[str, int]:
    return {name: int(count) for name, count in zip(STATUSES[1:], summary.statuses[1:], strict=True)}


def ending_counts(plan: Plan, summary: Summary) -> tuple[dict[str, int], dict[str, int]]:
    """By compartment, the members that end level at their highest, and those that are still rising."""
    offsets, _, members, above_level = summary.outcome_sums
    level, rising = {}, {}
    for name, row in _ending_rows(plan).items():
        total = offsets[row] + members[row] * plan.outcome_centre[row]
        rising[name] = int(above_level[row])
        level[name] = round((total - RISING * rising[name]) / LEVEL)
    return level, rising
