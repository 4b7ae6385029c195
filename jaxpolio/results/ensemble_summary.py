"""An ensemble's result, whether fresh or read from its folder."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxpolio.analysis.outcomes import rising_warning
from jaxpolio.core.numeric import Z
from jaxpolio.core.status import STATUSES
from jaxpolio.engine.advice import remedy
from jaxpolio.engine.program import LEVEL, RISING
from jaxpolio.ensembles.plan import Plan
from jaxpolio.ensembles.summaries import QUANTILES, Summary, statistics
from jaxpolio.results.accounts import account_text
from jaxpolio.results.base import Result, Section


@dataclasses.dataclass(repr=False, eq=False)
class Ensemble(Result):
    """`summary` has a row an outcome, `members` a row a member, and `bands` a row a time and compartment.

    `trajectories` holds the members that `keep` asked for. Failed members are in `members` and in no summary.
    """

    bands: pd.DataFrame
    trajectories: pd.DataFrame | None
    _record: dict[str, Any]
    _read_members: Callable[[], pd.DataFrame]

    def __post_init__(self) -> None:
        self.warnings = self._record["warnings"]

    @functools.cached_property
    def members(self) -> pd.DataFrame:
        return self._read_members()

    @property
    def summary(self) -> pd.DataFrame:
        rows = {
            name: {"mean": each["mean"], "sd": each["sd"]} | {f"q{q}": value for q, value in each["quantiles"].items()}
            for name, each in self._record["outcomes"].items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").astype(float).rename_axis("outcome")

    @property
    def failed(self) -> int:
        return int(self._record["failed"])

    @property
    def kernel(self) -> str:
        return str(self._record["kernel"])

    @property
    def seconds(self) -> dict[str, float]:
        return dict(self._record["seconds"])

    def _sections(self) -> list[Section]:
        record, seconds = self._record, self.seconds
        heading = (
            f"{record['title']}: {record['members']:,} members in {seconds['run']:.2f} s, after "
            f"{seconds['compile']:.2f} s to compile. {self.failed:,} failed. {account_text(record)}"
        )
        columns = {"q0.025": "2.5%", "q0.5": "median", "q0.975": "97.5%"}
        table = self.summary[["mean", "sd", *columns]].rename(columns=columns)
        return [heading, table, *findings(record["outcomes"]), *record["notes"]]

    def _document(self) -> dict[str, Any]:
        return {key: value for key, value in self._record.items() if key not in ("identity", "parts")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"summary": self.summary, "bands": self.bands}

    def _figure(self) -> Any:
        from jaxpolio.plots.courses import fans

        record, labels = self._record, self._record["labels"]
        title = f"{record['title']}: {record['members'] - self.failed:,} members"
        return fans(self.bands, labels["variables"], labels["time"], labels["unit"], title)

    def _failure(self) -> str | None:
        return "Every member failed." if self.failed == self._record["members"] else None


def findings(outcomes: dict[str, Any]) -> list[str]:
    sentences, extinct = [], outcomes.get("extinct", {})
    if (share := outcomes.get("r0", {}).get("share_above_1")) is not None:
        sentences.append(f"R0 is above 1 in {100 * share:.4g}% of members.")
    if "interval" in extinct:
        chances = "{:.2%} (95% interval {:.2%} to {:.2%})".format(extinct["mean"], *extinct["interval"])
        sentences.append(f"The chance that the infection is gone at the end is {chances}.")
    return sentences


def wilson(share: float, count: int) -> list[float]:
    """Wilson's 95% interval for a chance, which holds near 0 and 1 too."""
    margin = Z * (max(share * (1 - share), 0) / count + (Z / count / 2) ** 2) ** 0.5
    return [min(max((share + Z * Z / count / 2 + side * margin) / (1 + Z * Z / count), 0), 1) for side in (-1, 1)]


def outcome_names(plan: Plan) -> list[str]:
    spec = plan.spec
    return [each.name for each in spec.outcomes] + [f"d_{of}/d_{by}" for of in spec.differentiated for by in spec.by]


def _endings(plan: Plan) -> dict[int, str]:
    """The rows of outcomes that only serve a warning, each with its compartment."""
    return {row: each.name for row, each in enumerate(plan.spec.outcomes) if each.kind == "ending"}


def members_table(plan: Plan, rows: list[np.ndarray]) -> pd.DataFrame:
    names, hidden = [*plan.source.names, *outcome_names(plan)], [len(plan.source.names) + row for row in _endings(plan)]
    joined = np.hstack([np.delete(block, hidden, axis=0) for block in rows] if hidden else rows)
    table = pd.DataFrame(joined[:-1].T, columns=np.delete(names, hidden).tolist(), copy=False)
    table["status"] = pd.Categorical.from_codes(joined[-1].astype(np.int8), pd.Index(STATUSES))
    return table


def trajectories_table(plan: Plan, paths: list[np.ndarray]) -> pd.DataFrame | None:
    if not paths:
        return None
    joined, grid = np.concatenate(paths, axis=-1).transpose(2, 0, 1), plan.tuning.grid
    index = pd.MultiIndex.from_product([range(len(joined)), grid.stops[grid.saved]], names=["member", "time"])
    return pd.DataFrame(joined.reshape(len(index), -1), index, list(plan.spec.saved)).reset_index()


def bands_table(plan: Plan, summary: Summary) -> pd.DataFrame:
    times, names = plan.tuning.grid.stops[plan.tuning.grid.saved], plan.spec.saved
    columns = statistics(plan.band_centre, summary.band_sums, summary.statuses[0], summary.bands)
    return pd.DataFrame({"time": np.repeat(times, len(names)), "variable": list(names) * len(times)} | columns)


def peak_caveats(plan: Plan, summary: Summary) -> tuple[list[str], list[str]]:
    """A note for compartments that end level at their highest, and a warning for those that are still rising."""
    offsets, _, members, above_level = summary.outcome_sums
    sound, end = int(summary.statuses[0]), plan.tuning.grid.stops[-1]
    rising = {name: int(above_level[row]) for row, name in _endings(plan).items()}
    level = {
        name: round((offsets[row] + members[row] * plan.outcome_centre[row] - RISING * rising[name]) / LEVEL)
        for row, name in _endings(plan).items()
    }
    settled = ", ".join(f"{name} in {count:,}" for name, count in level.items() if count)
    note = (
        f"Some compartments level off at their highest, so a peak's time says little: {settled} of {sound:,} members."
    )
    return [note] if settled else [], rising_warning(rising, sound, "members", end)


def summary_record(plan: Plan, summary: Summary) -> tuple[dict[str, Any], list[str]]:
    """The counts and the outcomes' statistics, and the warnings that they call for."""
    sound, sums, outcomes, warnings = int(summary.statuses[0]), summary.outcome_sums, {}, []
    columns = statistics(plan.outcome_centre, sums, sums[2], summary.outcomes)
    for row, name in enumerate(outcome_names(plan)):
        if row in _endings(plan):
            continue
        count = int(sums[2, row])
        quantiles = {str(level): columns[f"q{level}"][row] for level in QUANTILES}
        outcomes[name] = {
            "mean": columns["mean"][row],
            "sd": columns["sd"][row],
            "quantiles": quantiles,
            "count": count,
        }
        if name == "r0":
            outcomes[name]["share_above_1"] = sums[3, row] / count if count else None
        if name == "extinct" and count:
            outcomes[name]["interval"] = wilson(outcomes[name]["mean"], count)
        if count < sound and name != "extinction_time":
            reason = " They have no disease-free state, or an infection that never ends." if name == "r0" else ""
            warnings.append(
                f"{name} has no finite value in {sound - count:,} members, which its summary leaves out.{reason}"
            )
    failures = {name: int(count) for name, count in zip(STATUSES[1:], summary.statuses[1:], strict=True)}
    if sound < plan.members:
        kinds = ", ".join(f"{count:,} {name}" for name, count in failures.items() if count)
        warnings.append(
            f"{plan.members - sound:,} of {plan.members:,} members failed ({kinds}). Every summary leaves them out, "
            f"and may be biased for it. {remedy(plan.spec)}"
        )
    return {
        "members": plan.members,
        "failed": plan.members - sound,
        "failures": failures,
        "outcomes": outcomes,
    }, warnings
