"""IPV alone against OPV: paralysis and silent infections in the two years after wild type 1 virus arrives.

Each vaccine has been given to 90% of newborns for a lifetime, so each population starts from its own steady state.
"""

import matplotlib.pyplot as plt

import jaxpolio as jp

model = jp.load_model("endgame", preset="type-1").replace(reproduction_number=5, under_reach=0.8, reversion=0)
infections = [f"total_{flow}{group}" for flow in ("infection", "ipv_infection") for group in ("", "_under")]
scenarios = {}
for name, opv, ipv in [("no vaccine", 0, 0), ("IPV alone", 0, 0.9), ("OPV alone", 0.9, 0)]:
    values = {"opv_coverage": opv, "ipv_coverage": ipv}
    settled = jp.simulate(model.replace(**values, I_under=0), until=300 * 365).states.iloc[-1]
    scenarios[name] = {"set": values | settled.round().to_dict() | {"I_under": 10}}

options = {
    "stochastic": True,
    "members": 1000,
    "dt": 0.25,
    "tolerance": 0.2,
    "outcomes": ["total_paralysis", *infections],
}
result = jp.ensemble(model, scenarios=scenarios, **options)
means = result.summary["mean"].unstack().loc[list(scenarios)]
table = means[["total_paralysis"]].set_axis(["Paralytic cases"], axis=1)
table["Silent infections"] = means[infections].sum(axis=1) - means["total_paralysis"]
print(table.round(1))

figure, axes = plt.subplots(1, 2, figsize=(8, 2.4), sharey=True, layout="constrained")
for each, column in zip(axes, table, strict=True):
    each.bar_label(each.barh(table.index[::-1], table[column][::-1], color="#0072B2"), fmt="{:,.0f}", padding=3)
    each.set(xlabel=f"{column} in two years, among a million", xlim=(0, 1.35 * table[column].max()), xticks=[])
    each.spines[["top", "right"]].set_visible(False)
figure.savefig("ipv-or-opv.png", dpi=150)
