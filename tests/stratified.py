"""One model in ages and places, written with strata and again as scalars, for tests that compare the two."""

import itertools

import numpy as np

import jaxpolio as jp

AGES, PLACES = ["0-4", "5-14", "15+"], ["Kano", "Jigawa"]
STRATA = {"age": AGES, "place": PLACES}
PEOPLE = np.array([[2800.0, 1200], [4400, 2000], [7000, 3300]])
CONTACTS = np.array([[3.0, 2, 2.5], [1.25, 5, 2], [1, 1.25, 3]]) / 6
COUPLING = np.array([[0.9, 0.1], [0.25, 0.75]])
TRAVEL = np.array([[0, 0.01], [0.03, 0]])
AGEING = [1 / 100, 1 / 200, 1 / 400]
CELLS = list(itertools.product(range(3), range(2)))
VALUES = {"transmission": 0.3, "recovery": 0.1, "births": 20.0}
SHARED = {"infected": ["I"], "until": 60, "time_unit": "day"}


def flows(t, y, p):
    force = p.transmission * (p.contacts @ (y.I / (y.S + y.I + y.R)) @ p.coupling.T)
    return {
        "infection": jp.Infection("S", "I", force),
        "recovery": jp.Flow("I", "R", p.recovery),
        "birth": jp.Inflow("S@0-4", p.births),
        "ageing": jp.Ageing("age", AGEING),
        "travel": jp.Migration("place", p.travel),
    }


ARRAYS = jp.Model(
    flows,
    strata=STRATA,
    initial={"S": PEOPLE, "I": 0, "I@Kano@0-4": 10, "R": 0},
    parameters=VALUES | {"contacts": CONTACTS, "coupling": COUPLING, "travel": TRAVEL},
    campaign={"S": "R"},
    **SHARED,
)


def _scalar_flows(t, y, p):
    found = {}
    shedding = {(a, k): y[f"I{a}{k}"] / sum(y[f"{c}{a}{k}"] for c in "SIR") for a, k in CELLS}
    for a, k in CELLS:
        force = p.transmission * sum(CONTACTS[a, b] * COUPLING[k, m] * shedding[b, m] for b, m in CELLS)
        found[f"infection{a}{k}"] = jp.Infection(f"S{a}{k}", f"I{a}{k}", force)
        found[f"recovery{a}{k}"] = jp.Flow(f"I{a}{k}", f"R{a}{k}", p.recovery)
        if a == 0:
            found[f"birth{k}"] = jp.Inflow(f"S0{k}", p.births)
        for c in "SIR":
            found[f"ageing{c}{a}{k}"] = jp.Flow(f"{c}{a}{k}", f"{c}{a + 1}{k}" if a < 2 else None, AGEING[a])
            found[f"travel{c}{a}{k}"] = jp.Flow(f"{c}{a}{k}", f"{c}{a}{1 - k}", TRAVEL[k, 1 - k])
    return found


# Its campaigns reach Kano's youngest alone.
SCALARS = jp.Model(
    _scalar_flows,
    {f"{c}{a}{k}": PEOPLE[a, k] * (c == "S") for c in "SIR" for a, k in CELLS} | {"I00": 10},
    VALUES,
    **SHARED | {"infected": [f"I{a}{k}" for a, k in CELLS]},
    campaign={"S00": "R00"},
)


def in_cells(table, name):
    """[time, age, place], from a run of either."""
    if name in table:
        return table[name].to_numpy().reshape(-1, 3, 2)
    return table[[f"{name}{a}{k}" for a, k in CELLS]].to_numpy().reshape(-1, 3, 2)


def coupled_places(count, seed=0):
    """SEIR in places of unequal size and immunity, with a dense coupling."""
    random = np.random.default_rng(seed)
    people, open_to_it = random.uniform(2e4, 3e5, count), random.uniform(0.3, 0.9, count)
    coupling = jp.gravity(people, random.uniform(4, 14, count), random.uniform(3, 14, count), stay=0.9)

    def flows(t, y, p):
        force = p.transmission * jp.mix(p.coupling, y.I / (y.S + y.E + y.I + y.R), "place")
        return {
            "infection": jp.Infection("S", "E", force),
            "onset": jp.Flow("E", "I", 1 / 3),
            "recovery": jp.Flow("I", "R", p.recovery),
        }

    model = jp.Model(
        flows,
        {"S": people * open_to_it, "E": 0, "I": 0, "R": people * (1 - open_to_it)},
        {"transmission": 0.15, "recovery": 1 / 28, "coupling": coupling},
        ["E", "I"],
        strata={"place": [f"p{index}" for index in range(count)]},
        until=365,
    )
    return model, open_to_it[:, None] * coupling
