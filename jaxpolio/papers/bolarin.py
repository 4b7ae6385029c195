"""Bolarin, Omatola, Yusuf, Odo, Oguntolu and Philip."""

from typing import Any

import pandas as pd

from jaxpolio.models.loading import load_model
from jaxpolio.papers.figures import Figure, brief, claim, erratum, misprint, number
from jaxpolio.verbs.analyze import analyze
from jaxpolio.verbs.simulate import simulate

CITATION = "Bolarin et al., Mathematical modeling of polio virus infection incorporating immigration and vaccination"
MODEL, PRESETS = "seiv-immigration", ("low", "moderate", "high")


def _runs() -> dict[str, pd.DataFrame]:
    return {preset: simulate(MODEL, preset=preset).states for preset in PRESETS}


def figures() -> list[Figure]:
    low, ends = analyze(MODEL), pd.DataFrame({preset: run.iloc[-1] for preset, run in _runs().items()})
    unvaccinated = analyze(MODEL, set={"coverage": 0, "immigrant_coverage": 0}).r0
    endemic = [
        analyze(MODEL, set={"transmission": 10} | change).equilibria.iloc[-1]
        for change in ({}, {"disease_mortality": 0})
    ]
    ratios = [state["I"] / state["E"] for state in endemic]
    model, free = load_model(MODEL), low.equilibria.iloc[0]
    start, total, p = sum(model.initial.values()), sum(free[name] for name in "SEIV"), model.parameters
    force = p["transmission"] * p["contacts"] * (model.initial["E"] + model.initial["I"]) / start
    with_force = free["S"] * (p["vaccination"] + p["mortality"]) / (force + p["vaccination"] + p["mortality"])
    return [
        number("Table 2", "initial population", "1460", start),
        misprint(
            "Equation 23",
            "N in R0",
            "1460",
            total,
            f"R0 needs the disease-free total, and is then {brief(low.r0)}. Table 2's N gives "
            f"{brief(low.r0 * total / start)}.",
        ),
        erratum(
            "Equations 20, 23",
            "disease-free S",
            "depends on λ",
            free["S"],
            f"λ is 0 at that state. With its initial value the formula gives {brief(with_force)}.",
            free["E"] + free["I"] == 0 and with_force < 0.99 * free["S"],
        ),
        erratum(
            "Equations 40, 46",
            "endemic I over E",
            brief(p["progression"] / p["mortality"]),
            ratios[0],
            "They drop deaths from polio: the printed ratio holds only for δ = 0. (Shown at β = 10, where R0 > 1.)",
            ratios[0] < ratios[1] and abs(ratios[1] - p["progression"] / p["mortality"]) < 1e-9,
        ),
        claim("Theorem 3", "the disease-free state for R0 < 1", "stable", free["verdict"], free["verdict"] == "stable"),
        *(
            claim(where, f"{name} at 5 years, as coverage rises", trend, ", ".join(map(brief, ends.loc[name])), holds)
            for where, name, trend, holds in [
                ("Figure 2", "E", "falls", ends.loc["E"].is_monotonic_decreasing),
                ("Figure 3", "I", "falls", ends.loc["I"].is_monotonic_decreasing),
                ("Figure 4", "V", "rises", ends.loc["V"].is_monotonic_increasing),
            ]
        ),
        misprint(
            "Figure 1",
            "S at 5 years with high coverage",
            "0",
            ends.loc["S", "high"],
            "A quarter of all arrivals are still unvaccinated, so S does not go to zero.",
        ),
        erratum(
            "Conclusion",
            "R0 with no coverage at all",
            "75% eradicates polio",
            unvaccinated,
            "75% is no threshold: R0 is below 1 at any coverage.",
            unvaccinated < 1,
        ),
    ]


def drawings() -> dict[str, Any]:
    from jaxpolio.plots.courses import overlaid

    runs = _runs()
    tables = {name: pd.DataFrame({f"{preset} coverage": run[name] for preset, run in runs.items()}) for name in "SEIV"}
    return {"figures-1-4": overlaid(tables, "Time (years)", "People", "Bolarin et al., Figures 1 to 4")}
