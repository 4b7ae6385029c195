"""Type 2 poliovirus among the children of 13 states in northern Nigeria, from 1 January 2021.

To model other places, copy this file and its table. docs/strata.md explains each part, and what it cannot show.
"""

from pathlib import Path

import pandas as pd

import jaxpolio as jp
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar

places = pd.read_csv(Path(__file__).with_name("nigeria_north.csv"), comment="#", index_col="place")
susceptible = places["children"] * places["susceptible"]


def flows(t: Scalar, y: Names, p: Names) -> dict[str, jp.Flow]:
    # Each compartment is an array, with a number for each place.
    shedding = jp.mix(p.coupling, y.I / p.children, "place")
    force = p.reproduction_number * p.season / p.infectious_period * shedding
    return {
        "infection": jp.Infection("S", "E", force),
        "progression": jp.Flow("E", "I", 1 / p.latent_period),
        "recovery": jp.Flow("I", "R", 1 / p.infectious_period),
        "birth": jp.Inflow("S", p.children / p.childhood),
        **{f"{name}_turns_five": jp.Flow(name, None, 1 / p.childhood) for name in ("S", "E", "I", "R")},
        # P1 and P2 only keep a tally: the children in them are also in E, I or R.
        "future_case": jp.Share("infection", "P1", p.paralysis_share),
        "incubation": jp.Flow("P1", "P2", 2 / p.paralysis_delay),
        "paralysis": jp.Flow("P2", None, 2 / p.paralysis_delay),
    }


model = jp.Model(
    flows,
    strata={"place": places.index},
    initial={
        "S": jp.Parameter(susceptible, "susceptible"),
        "E": jp.Parameter(0, "exposed"),
        "I": jp.Parameter(0, "infectious"),
        "I@Jigawa": 1000,
        "R": jp.Parameter(places["children"] - susceptible, "immune"),
        "P1": jp.Parameter(0, "paralysis to come, stage 1"),
        "P2": jp.Parameter(0, "paralysis to come, stage 2"),
    },
    parameters={
        "reproduction_number": jp.Parameter(4, "infections caused by one, if all are susceptible", "R"),
        "season": jp.Parameter(jp.seasonal(1, 0.125, 180, 365), "factor on transmission"),
        "coupling": jp.Parameter(
            jp.gravity(places["children"], places["latitude"], places["longitude"], stay=0.95),
            "share of a row's contacts in a column's place",
        ),
        "children": jp.Parameter(places["children"], "children under five", domain="positive"),
        "childhood": jp.Parameter(1825, "time until a child turns five", unit="days", domain="positive"),
        "latent_period": jp.Parameter(3, "time from infection to shedding", unit="days", domain="positive"),
        "infectious_period": jp.Parameter(28, "duration of shedding", unit="days", domain="positive"),
        "paralysis_share": jp.Parameter(1 / 2000, "share of infections that paralyse", domain="fraction"),
        "paralysis_delay": jp.Parameter(12.5, "mean time to paralysis", unit="days", domain="positive"),
    },
    infected=["E", "I"],
    campaign={"S": "R"},
    observe="paralysis",
    free=["reproduction_number", "I@Jigawa"],
    until=365,
    time_unit="day",
    name="nigeria-north",
    description="`outbreak` in 13 coupled states, with births and a season",
)
