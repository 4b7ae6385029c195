"""SEIR in 16 age groups, written with a loop and no strata: 64 compartments and 113 flows, for timing `analyze`."""

import numpy as np

import jaxpolio as jp

AGES = range(16)
CONTACTS = (1 + 2 * np.exp(-np.abs(np.subtract.outer(AGES, AGES)) / 2)) / 16


def flows(t, y, p):
    shares = [y[f"I{age}"] / sum(y[f"{name}{age}"] for name in "SEIR") for age in AGES]
    found = {"birth": jp.Inflow("S0", p.births)}
    for age in AGES:
        force = p.transmission * sum(CONTACTS[age, other] * shares[other] for other in AGES)
        found[f"infection{age}"] = jp.Infection(f"S{age}", f"E{age}", force)
        found[f"onset{age}"] = jp.Flow(f"E{age}", f"I{age}", p.onset)
        found[f"recovery{age}"] = jp.Flow(f"I{age}", f"R{age}", p.recovery)
        for name in "SEIR":
            older = f"{name}{age + 1}" if age + 1 in AGES else None
            found[f"ageing_{name}{age}"] = jp.Flow(f"{name}{age}", older, p.ageing)
    return found


model = jp.Model(
    flows,
    initial={f"{name}{age}": size for age in AGES for name, size in zip("SEIR", (1e5, 0, 10, 0), strict=True)},
    parameters={"transmission": 0.1, "onset": 0.25, "recovery": 0.04, "ageing": 1 / 1825, "births": 1e5 / 1825},
    infected=[f"{name}{age}" for age in AGES for name in "EI"],
    until=365,
)
