"""Angelika and Harianto."""

from typing import TYPE_CHECKING

from jaxpolio.papers.figures import Printed, agrees, erratum, five_digits, misprint, number
from jaxpolio.simulation.verb import simulate
from jaxpolio.stability.result import Analysis
from jaxpolio.stability.verb import analyze

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CITATION = "Angelika and Harianto, Analisis sensitivitas model SEIV pada kasus penularan penyakit polio"
ENDEMIC_POINT = {"S": "20044", "E": "12714", "I": "1430332", "V": "1503311"}
TABLE_3 = {
    "growth": "0.14",
    "capacity": "0.000017",
    "vaccination": "-0.42",
    "progression": "-0.003",
    "exposed_transmission": "13227",
    "transmission": "1653439",
    "mortality": "-41.7",
}


def _table_2(free: Analysis) -> list[Printed]:
    endemic = analyze("seiv-logistic", preset="endemic")
    swapped = analyze("seiv-logistic", preset="endemic-swapped")
    result = [number("Table 2", "R0 without transmission", "0.17", free.r0)]
    for name, printed in (("S", "6666"), ("V", "333333")):
        result.append(number("Table 2", f"disease-free {name}", printed, free.equilibria[name].iloc[0], cut=True))
    reason = f"With β₁ and β₂ exchanged, as in the printed endemic point, it would be {five_digits(swapped.r0)}."
    result.append(misprint("Table 2", "R0 with transmission", "24.4", endemic.r0, reason))
    for name, printed in ENDEMIC_POINT.items():
        right = endemic.equilibria[name].iloc[-1]
        exchanged = swapped.equilibria[name].iloc[-1]
        reason = f"β₁ and β₂ were exchanged, which gives {exchanged:,.2f}."
        result.append(misprint("Table 2", f"endemic {name}", printed, right, reason, agrees(printed, exchanged)))
    return result


def _table_3(free: Analysis) -> list[Printed]:
    reason = "The table holds plain derivatives, without the factor p/R0 of the paper's own definition."
    result = []
    for name, printed in TABLE_3.items():
        row = free.sensitivity.loc[name]
        result.append(number("Table 3", f"∂R0/∂{name}", printed, row["derivative"], cut=name == "exposed_transmission"))
        result.append(misprint("Table 3", f"sensitivity index of {name}", printed, row["elasticity"], reason))
    return result


def _conclusion(free: Analysis) -> Printed:
    ranked = free.sensitivity.index
    first = ranked[0]
    reason = f"By elasticity the order is {', '.join(ranked[:3])}."
    return erratum(
        "Conclusion", "the most influential parameter", "transmission", first, reason, first != "transmission"
    )


def figures() -> list[Printed]:
    free = analyze("seiv-logistic", preset="disease-free")
    return [*_table_2(free), *_table_3(free), _conclusion(free)]


def drawings() -> dict[str, "Figure"]:
    from jaxpolio.papers.plots import lines_figure

    presets = ("disease-free", "endemic", "endemic-swapped")
    states = {f"Preset {name}": simulate("seiv-logistic", preset=name, every=1).states for name in presets}
    return {
        "figures-3-4": lines_figure(states, "Time (model units)", "People", "Angelika and Harianto, Figures 3 and 4"),
        "table-3": analyze("seiv-logistic", preset="disease-free").plot(),
    }
