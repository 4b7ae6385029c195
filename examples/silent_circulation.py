"""The chance that wild virus still circulates n years after the last case, beside Eichner and Dietz (1996).

Their abstract gives the population of 200,000 and the figures plotted. The other values here are our assumptions.
The virus starts endemic, and a vaccine that blocks infection is given to newborns from time 0.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxpolio as jp

PEOPLE, R0, TURNOVER, LATENT, SHEDDING = 200_000, 12, 0.04, 7 / 365, 28 / 365  # in years


def flows(t, y, p):
    force = R0 / SHEDDING * y.I / PEOPLE
    return {
        "birth": jp.Inflow("S", TURNOVER * PEOPLE * (1 - p.coverage)),
        "infection": jp.Infection("S", "E", force),
        "onset": jp.Flow("E", "I", 1 / LATENT),
        "recovery": jp.Flow("I", None, 1 / SHEDDING),
        "death": jp.Flow("S", None, TURNOVER),
        "paralysis": jp.Share("infection", "cases", p.paralysis_share),
    }


yearly = TURNOVER * PEOPLE * (1 - 1 / R0)
endemic = {"S": PEOPLE // R0, "E": round(yearly * LATENT), "I": round(yearly * SHEDDING), "cases": 0}
model = jp.Model(flows, endemic, {"coverage": 0.8, "paralysis_share": 1 / 200}, ["E", "I"], until=30, time_unit="year")
waits, members = np.arange(6, 61), 4000  # months since the last case


def still_circulating(**values):
    """Among all spells of so many months without a case, the share at whose end someone is infected."""
    options = {
        "stochastic": True,
        "members": members,
        "keep": members,
        "every": 1 / 12,
        "dt": 1 / 365,
        "tolerance": 0.9,
        "outcomes": ["extinct"],
    }
    table = jp.ensemble(model.replace(**values), **options).trajectories
    cases, infected = (column.to_numpy().reshape(members, -1) for column in (table["cases"], table["E"] + table["I"]))
    new, chances = np.diff(cases) > 0, []
    for wait in waits:
        spells = new[:, :-wait] & (cases[:, 1:-wait] == cases[:, 1 + wait :])
        chances.append((infected[:, 1 + wait :][spells] > 0).mean())
    return np.array(chances)


figure, axes = plt.subplots(figsize=(6.8, 3.8), layout="constrained")
for coverage, share in [(0.6, 200), (0.8, 200), (0.8, 2000)]:
    chances, label = (
        still_circulating(coverage=coverage, paralysis_share=1 / share),
        f"Coverage {coverage:.0%}, 1 case in {share:,}",
    )
    axes.semilogy(waits / 12, 100 * np.where(chances > 0, chances, np.nan), label=label)
    print(f"{label}: " + ", ".join(f"{chances[waits == 12 * n][0]:.1%} after {n} years" for n in (2, 3, 5)))
axes.plot([2, 3], [38, 5], "ko", label="Eichner and Dietz")
axes.plot([5, 5], [0.1, 1], "k-", lw=4)
axes.set(xlabel="Years since the last case", ylabel="Chance that the virus circulates (%)")
axes.yaxis.set_major_formatter("{x:g}")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False)
figure.savefig("silent-circulation.png", dpi=150)
