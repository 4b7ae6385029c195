"""Each scenario less the first: member by member, over time, and in a sentence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxpolio.core.numeric import Z
from jaxpolio.storage.ensemble_records import FinishedEnsemble

LEVELS = (0.025, 0.5, 0.975)


def difference_text(name: str, baseline: str, sign: float, amount: str, alone: bool) -> str:
    """Of a pair `alone`, the one with fewer cases averts them. Among more, all are set against the same one."""
    if sign > 0 and alone:
        return f"Against “{name}”, “{baseline}” averts {amount}."
    return f"Against “{baseline}”, “{name}” {'adds' if sign > 0 else 'averts'} {amount}."


def is_catching_up(first: np.ndarray, second: np.ndarray, least: float) -> bool:
    """Of two running totals at even times: whether the lower one, in the last tenth, speeds up or closes the gap."""
    lower, higher = sorted([first, second], key=lambda totals: totals[-1])
    tenth, gap = max(len(lower) // 10, 1), higher[-1] - lower[-1]
    edges = len(lower) - 2 - tenth * np.array([2, 1, 0])  # not the last interval, which may be shorter
    (before, last), (_, others) = np.diff(lower[edges]), np.diff(higher[edges])
    speeds_up = last > 1.2 * before and last > max(least, 1e-9 * gap)
    return bool(gap > 0.01 * higher[-1] and (speeds_up or last - others > max(0.02 * gap, least)))


def paired_differences(finished: Mapping[str, FinishedEnsemble]) -> tuple[pd.DataFrame, list[str]]:
    """With the scenarios that differ in no outcome of any member, beyond the solver's error."""
    (_, baseline), *others = finished.items()
    before, rows, unchanged = baseline.read_members(), {}, []
    for name, other in others:
        after = other.read_members()
        sound = (before["status"] == "ok") & (after["status"] == "ok")
        pairs = [(before[outcome][sound], after[outcome][sound]) for outcome in baseline.record.outcomes]
        if sound.any() and all(np.allclose(*pair, rtol=1e-5, atol=0, equal_nan=True) for pair in pairs):
            unchanged.append(name)
        for outcome in baseline.record.outcomes:
            change = (after[outcome] - before[outcome])[sound].dropna()
            mean, margin = change.mean(), Z * change.sem()
            rows[name, outcome] = (mean, mean - margin, mean + margin, *change.quantile(list(LEVELS)), len(change))
    index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
    columns = ["mean", "low", "high", *(f"q{level}" for level in LEVELS), "pairs"]
    return pd.DataFrame(list(rows.values()), index, columns), unchanged
