"""Scenarios: one ensemble for each, on the same sampled values, and their paired differences from the first."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpolio.core.numeric import Z
from jaxpolio.results.accounts import account_text
from jaxpolio.results.base import Result, Section
from jaxpolio.results.ensemble_summary import Ensemble, findings
from jaxpolio.storage.lock import sole_writer
from jaxpolio.storage.study_files import FORMAT_VERSION, check_version
from jaxpolio.studies.layers import check_shares, overlaid
from jaxpolio.support.documents import csv_text, json_text
from jaxpolio.support.errors import InputError
from jaxpolio.support.files import write_atomically

INDEX = "scenarios.json"


@dataclasses.dataclass(repr=False, eq=False)
class Scenarios(Result):
    """`scenarios` has each one's ensemble. `differences` is each less the first, member by member.

    There, `low` and `high` are the 95% interval of the mean, and the quantiles show the spread between members.
    """

    scenarios: dict[str, Ensemble]

    def __post_init__(self) -> None:
        self.warnings = [f"{name}: {message}" for name, each in self.scenarios.items() for message in each.warnings]
        (_, base), *others = self.scenarios.items()
        rows, left = {}, base._read_members()
        for name, other in others:
            right = other._read_members()
            sound = (left["status"] == "ok") & (right["status"] == "ok")
            for outcome in base.summary.index:
                change = (right[outcome] - left[outcome])[sound].dropna()
                mean, margin = change.mean(), Z * change.sem()
                rows[name, outcome] = (
                    mean,
                    mean - margin,
                    mean + margin,
                    *change.quantile([0.025, 0.5, 0.975]),
                    len(change),
                )
        index = pd.MultiIndex.from_tuples(list(rows), names=["scenario", "outcome"])
        self.differences = pd.DataFrame(
            list(rows.values()), index, ["mean", "low", "high", "q0.025", "q0.5", "q0.975", "pairs"]
        )

    @property
    def summary(self) -> pd.DataFrame:
        return pd.concat({name: each.summary for name, each in self.scenarios.items()}, names=["scenario"])

    @property
    def _headline(self) -> list[str]:
        """What a programme asks about, where there are too many outcomes to show them all."""
        names = list(next(iter(self.scenarios.values())).summary.index)
        chosen = [name for name in names if name in ("total_paralysis", "total_infection", "extinct")]
        return chosen if len(names) > 6 and chosen else names[:6]

    def _sections(self) -> list[Section]:
        (first, base), *_ = self.scenarios.items()
        means = self.summary["mean"].unstack().loc[list(self.scenarios), self._headline]
        table = self.differences.query("outcome in @self._headline")
        table = table.assign(margin=table["high"] - table["mean"])[["mean", "margin", "q0.025", "q0.975"]]
        chances = [
            f"{name}: {text}"
            for name, each in self.scenarios.items()
            for text in findings(each._record["outcomes"])
            if "R0" not in text
        ]
        return [
            f"{base._record['title']}: means of {base._record['members']:,} members in each scenario. "
            f"{account_text(base._record)}",
            means,
            f"Differences from {first!r}, member by member. Below 0, cases are averted. The 95% margin of the mean "
            "is only the simulation's noise; the quantiles show how far members differ.",
            table.rename(columns={"margin": "± mean", "q0.025": "2.5%", "q0.975": "97.5%"}),
            *chances,
        ]

    def _document(self) -> dict[str, Any]:
        differences: dict[str, Any] = {}
        for (name, outcome), row in self.differences.to_dict("index").items():
            quantiles = {key[1:]: value for key, value in row.items() if key.startswith("q")}
            entry = {
                "mean": row["mean"],
                "interval": [row["low"], row["high"]],
                "quantiles": quantiles,
                "pairs": row["pairs"],
            }
            differences.setdefault(name, {})[outcome] = entry
        documents = {name: each.to_dict() for name, each in self.scenarios.items()}
        return {
            "format_version": FORMAT_VERSION,
            "baseline": next(iter(documents)),
            "scenarios": documents,
            "differences": differences,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"differences": self.differences, "summary": self.summary}

    def _figure(self) -> Any:
        from jaxpolio.plots.rankings import forest

        (first, base), *_ = self.scenarios.items()
        tables = {name: self.differences.xs(name, level="outcome") for name in self._headline}
        return forest(
            tables, f"Difference from “{first}”", f"{base._record['title']}: differences between paired members"
        )

    def _failure(self) -> str | None:
        return next(
            (f"{name}: {failure}" for name, each in self.scenarios.items() if (failure := each._failure())), None
        )


def folder_of(out: Path, index: int) -> Path:
    """A scenario's name is a user's text, so it is no part of a path."""
    return out / f"scenario-{index + 1}"


def variants_of(scenarios: Mapping[str, Any], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each scenario's options. Its `set` goes on top of the study's, and its `campaign` and `preset` replace them."""
    variants = {name: overlaid(options, changes) | {"keep_members": True} for name, changes in scenarios.items()}
    for variant in variants.values():
        check_shares(variant, options)
    return variants


def run_scenarios(
    run: Callable[..., Ensemble], variants: dict[str, dict[str, Any]], out: Path | None, overwrite: bool
) -> Scenarios:
    if out is None:
        return Scenarios({name: run(**variant) for name, variant in variants.items()})
    with sole_writer(out):
        _claim(out, list(variants), overwrite)
        summaries = [folder_of(out, index) / "summary.json" for index in range(len(variants))]
        finished = all(file.exists() for file in (out / INDEX, out / "differences.csv", *summaries))
        runs = enumerate(variants.items())
        result = Scenarios({name: run(**variant | {"out": folder_of(out, index)}) for index, (name, variant) in runs})
        # What was finished stays as it was written, whichever version asks for it again.
        if not finished:
            write_atomically(out / "differences.csv", csv_text(result.differences))
            write_atomically(out / INDEX, json_text(result.to_dict()))
    return result


def _claim(out: Path, names: list[str], overwrite: bool) -> None:
    if (out / "summary.json").exists() or (out / "unfinished").is_dir():
        raise InputError(f"{out} holds the results of another study, without scenarios. Give another folder.")
    if not (out / INDEX).exists():
        return
    if not overwrite and scenario_names(out) != names:
        raise InputError(f"{out} holds the results of another study. Give another folder, or add --overwrite.")
    if overwrite:
        (out / INDEX).unlink()


def scenario_names(out: Path) -> list[str]:
    try:
        document = json.loads((out / INDEX).read_bytes())
        version, names = document["format_version"], list(document["scenarios"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{out / INDEX} is damaged. Delete it, and run the same command again.") from error
    check_version(out, version)
    return names
