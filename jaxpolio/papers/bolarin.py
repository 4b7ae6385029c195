"""Bolarin, Omatola, Yusuf, Odo, Oguntolu and Philip."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.models.loading import load_model
from jaxpolio.papers.figures import Printed, claim, erratum, five_digits, misprint, number
from jaxpolio.simulation.verb import simulate
from jaxpolio.stability.result import Analysis
from jaxpolio.stability.verb import analyze

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = "Bolarin et al., Mathematical modeling of polio virus infection incorporating immigration and vaccination"
MODEL, PRESETS = "seiv-immigration", ("low", "moderate", "high")


def _runs() -> dict[str, pd.DataFrame]:
    return {preset: simulate(MODEL, preset=preset).states for preset in PRESETS}


def _disease_free(low: Analysis) -> list[Printed]:
    model = load_model(MODEL)
    p = model.parameters
    free = low.equilibria.iloc[0]
    start = sum(model.initial.values())
    total = sum(free[name] for name in "SEIV")
    force = p["transmission"] * p["contacts"] * (model.initial["E"] + model.initial["I"]) / start
    with_force = free["S"] * (p["vaccination"] + p["mortality"]) / (force + p["vaccination"] + p["mortality"])
    return [
        number("Table 2", "initial population", "1460", start),
        misprint(
            "Equation 23",
            "N in R0",
            "1460",
            total,
            f"R0 needs the disease-free total, and is then {five_digits(low.r0)}. Table 2's N gives "
            f"{five_digits(low.r0 * total / start)}.",
        ),
        erratum(
            "Equations 20, 23",
            "disease-free S",
            "depends on λ",
            free["S"],
            f"λ is 0 at that state. With its initial value the formula gives {five_digits(with_force)}.",
            free["E"] + free["I"] == 0 and with_force < 0.99 * free["S"],
        ),
    ]


def _endemic_ratio() -> Printed:
    def ratio(**values: float) -> float:
        state = analyze(MODEL, set={"transmission": 10, **values}).equilibria.iloc[-1]
        return state["I"] / state["E"]

    p = load_model(MODEL).parameters
    printed = p["progression"] / p["mortality"]
    computed = ratio()
    without_deaths = ratio(disease_mortality=0)
    return erratum(
        "Equations 40, 46",
        "endemic I over E",
        five_digits(printed),
        computed,
        "They drop deaths from polio: the printed ratio holds only for δ = 0. (Shown at β = 10, where R0 > 1.)",
        computed < without_deaths and abs(without_deaths - printed) < 1e-9,
    )


def _coverage() -> list[Printed]:
    ends = pd.DataFrame({preset: run.iloc[-1] for preset, run in _runs().items()})
    unvaccinated = analyze(MODEL, set={"coverage": 0, "immigrant_coverage": 0}).r0

    def trend(where: str, name: str, printed: str) -> Printed:
        values = ends.loc[name]
        holds = values.is_monotonic_increasing if printed == "rises" else values.is_monotonic_decreasing
        return claim(
            where, f"{name} at 5 years, as coverage rises", printed, ", ".join(map(five_digits, values)), holds
        )

    return [
        trend("Figure 2", "E", "falls"),
        trend("Figure 3", "I", "falls"),
        trend("Figure 4", "V", "rises"),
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


def figures() -> list[Printed]:
    low = analyze(MODEL)
    verdict = low.equilibria["verdict"].iloc[0]
    return [
        *_disease_free(low),
        _endemic_ratio(),
        claim("Theorem 3", "the disease-free state for R0 < 1", "stable", verdict, verdict == "stable"),
        *_coverage(),
    ]


def drawings() -> dict[str, "Figure"]:
    from jaxpolio.papers.plots import lines_figure

    runs = _runs()
    tables = {name: pd.DataFrame({f"{preset} coverage": run[name] for preset, run in runs.items()}) for name in "SEIV"}
    return {"figures-1-4": lines_figure(tables, "Time (years)", "People", "Bolarin et al., Figures 1 to 4")}
