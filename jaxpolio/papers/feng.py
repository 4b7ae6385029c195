"""Feng, Sathasivam, Thing, Kang and Hii (2023)."""

import itertools
from typing import TYPE_CHECKING

import pandas as pd

from jaxpolio.analysis.invasion import r0_details
from jaxpolio.models.loading import load_model
from jaxpolio.papers.figures import Printed, agrees, erratum, five_digits, misprint, number, uncheckable
from jaxpolio.simulation.verb import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = "Feng, Sathasivam et al. (2023), SIR integrated model based on Runge-Kutta for polio vaccination analysis"
GROUPS = ("unvaccinated", "vaccinated")
STEP = 29 / 28
# Table 1, by step: S, I and R without vaccination, and then with it.
TABLE_1 = {
    1: "1773.80 590.68 298.81 1776.20 541.86 345.17",
    2: "1685.10 534.86 388.78 1693.60 450.21 464.88",
    3: "1605.50 482.10 467.62 1622.30 372.51 560.47",
    4: "1534.00 432.77 536.12 1560.00 307.1 635.8",
    24: "851.40 30.64 772.23 951.19 4.2355 698.84",
    25: "832.67 26.44 761.26 931.50 3.3706 685.5",
    26: "814.53 22.79 749.85 912.26 2.6794 672.24",
    27: "796.94 19.66 738.10 893.44 2.1278 659.09",
    28: "779.84 16.88 726.08 875.03 1.6881 646.08",
}
# Tables 1 and 2, by β: the two averages of I, the two reproduction numbers, and the fall in per cent.
AVERAGES = {
    0.14286: "193 122 0.77 0.03 36.79",
    0.10: "168 110 0.54 0.02 34.52",
    0.15: "197 124 0.80 0.03 37.06",
    0.20: "229 140 1.07 0.04 38.86",
}


def _run(group: str, **values: float) -> pd.DataFrame:
    return simulate("sir", preset=f"printed-{group}", set=values, dt=STEP, every=STEP).states


def _r0(preset: str, transmission: float) -> float:
    return float(r0_details(load_model("sir", preset).replace(transmission=transmission))["r0"][0])


def _table_1() -> list[Printed]:
    runs = {group: _run(group) for group in GROUPS}
    columns = list(itertools.product(GROUPS, "SIR"))
    figures = []
    for step, row in TABLE_1.items():
        for (group, name), printed in zip(columns, row.split(), strict=True):
            what = f"{name}, {group}, day {1 + step * STEP:.5g}"
            value = runs[group][name].iloc[step]
            if (step, group, name) == (27, "unvaccinated", "I"):
                reason = "A slip of one digit: the rest of its row and column match."
                figures.append(misprint("Table 1", what, printed, value, reason))
            else:
                figures.append(number("Table 1", what, printed, value, digits=5))
    return figures


def _averages(transmission: float, row: list[str]) -> list[Printed]:
    where = "Table 1" if transmission == 0.14286 else "Table 2"
    at = f"β = {transmission:g}"
    figures = []
    sums = [_run(group, transmission=transmission)["I"].sum() for group in GROUPS]
    for group, total, average, printed_r0 in zip(GROUPS, sums, row[:2], row[2:4], strict=True):
        reason = f"The 29 values were divided by 30, which gives {total / 30:.2f}."
        figures.append(
            misprint(where, f"mean of I, {group}, {at}", average, total / 29, reason, agrees(average, total / 30))
        )
        figures.append(number(where, f"R0 with births M·N, {group}, {at}", printed_r0, _r0(group, transmission)))
    rounded = 100 * (1 - round(sums[1] / 30) / round(sums[0] / 30))
    reason = f"It comes from the averages rounded to whole numbers, which give {rounded:.2f}."
    fall = 100 * (1 - sums[1] / sums[0])
    return [*figures, misprint(where, f"fall in I (%), {at}", row[4], fall, reason, agrees(row[4], rounded))]


def figures() -> list[Printed]:
    r0 = _r0("printed-unvaccinated", 0.14286)
    totals = _run("unvaccinated").sum(axis=1)
    loss = 1 - totals.iloc[-1] / totals.iloc[0]
    coverage = _run("unvaccinated", coverage=0.95)["I"].sum() / 30
    recovery = _run("unvaccinated", recovery=0.25)["I"].sum() / 30
    return [
        *_table_1(),
        *(figure for transmission, row in AVERAGES.items() for figure in _averages(transmission, row.split())),
        erratum(
            "Equation 1",
            "population on day 30",
            "constant",
            totals.iloc[-1],
            f"Births are printed as M where Hethcote's model has M·N, so the population falls by {loss:.0%}.",
            loss > 0.01,
        ),
        misprint(
            "Table 1",
            "R0 of the printed equations, unvaccinated",
            "0.77",
            r0,
            "The printed R0 belongs to the model with births M·N, and the printed trajectories do not.",
            agrees("0.77", _r0("unvaccinated", 0.14286)),
        ),
        erratum(
            "Section 4.2.1",
            "average of I with coverage alone",
            "122",
            coverage,
            f"The vaccinated run also raises Γ, and that alone gives {five_digits(recovery)}.",
            agrees("122", recovery) and agrees("193", coverage),
        ),
        uncheckable(
            "Section 4.1",
            "initial state",
            "1873, 649, 197",
            "649 is the world's reported count for 2021. 1873 matches an estimate for 2020 that corrects for "
            "under-reporting (1,253 were reported). We found no source for 197.",
        ),
    ]


def drawings() -> dict[str, "Figure"]:
    from jaxpolio.papers.plots import lines_figure

    def days(table: pd.DataFrame) -> pd.DataFrame:
        return table.set_axis(table.index + 1)

    def by_transmission(group: str) -> pd.DataFrame:
        return pd.DataFrame({f"β = {beta:g}": _run(group, transmission=beta)["I"] for beta in (0.1, 0.15, 0.2)})

    states = {group.capitalize(): days(_run(group)) for group in GROUPS}
    rates = {group.capitalize(): days(by_transmission(group)) for group in GROUPS}
    return {
        "figure-3": lines_figure(states, "Day", "People", "Feng et al., Figure 3"),
        "figures-4-5": lines_figure(rates, "Day", "Infectious people", "Feng et al., Figures 4 and 5"),
    }
