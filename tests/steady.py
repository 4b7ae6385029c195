"""Models whose posteriors and forecasts have closed forms: people arrive at a steady rate, with a gamma prior."""

import pandas as pd

import jaxpolio as jp

STEADY = jp.Model(
    lambda t, y, p: {"arrival": jp.Inflow("A", p.rate)},
    {"A": 0},
    {"rate": jp.Parameter(1, prior="gamma(2,1)")},
    observe="arrival",
    free=["rate"],
    time_unit="day",
)
IN_PLACES = jp.Model(
    lambda t, y, p: {"arrival": jp.Inflow("A", p.rate)},
    {"A": 0},
    {"rate": jp.Parameter(1, prior="gamma(2,1)")},
    strata={"state": ["Kano", "Jigawa"]},
    observe="arrival",
    free=["rate"],
    time_unit="day",
)
QUICK = {"likelihood": "poisson", "draws": 400}


def monthly(counts, first="2021-01", **columns):
    months = pd.period_range(first, periods=len(counts), freq="M").astype(str)
    return pd.DataFrame({**columns, "month": months, "cases": counts})
