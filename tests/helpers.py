"""Small models, and oracles that share no code with the package."""

import contextlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpolio as jp

CLOSED_SIR = jp.Model(
    lambda t, y, p: {
        "infection": jp.Infection("S", "I", p.transmission * y.I / (y.S + y.I + y.R)),
        "recovery": jp.Flow("I", "R", p.recovery),
    },
    initial={"S": 999, "I": 1, "R": 0},
    parameters={"transmission": 0.5, "recovery": 0.1},
    infected=["I"],
    campaign={"S": "R"},
    until=100,
    time_unit="day",
)
DECAY = jp.Model(
    lambda t, y, p: {"move": jp.Flow("A", "B", p.rate), "feed": jp.Inflow("A", p.feed)},
    initial={"A": 1, "B": 0},
    parameters={"rate": 3, "feed": 0},
    campaign={"A": "B"},
    until=1,
    time_unit="day",
)
MODEL_FILE = """
import jaxpolio as jp

def flows(t, y, p):
    return {
        "infection": jp.Infection("S", "I", p.transmission * y.I / (y.S + y.I + y.R)),
        "recovery": jp.Flow("I", "R", p.recovery),
    }

model = jp.Model(flows, {"S": 762, "I": 1, "R": 0}, {"transmission": 1.7, "recovery": 0.5}, ["I"], until=14)
"""


def seiv_slopes(y, A, beta, r, mu, v, b, v1, alpha):
    S, E, I, V = y
    new = beta * S * (I + r * E)
    return np.array([A - new - (mu + v) * S, new - (b + mu + v1) * E, (b + v1) * E - (mu + alpha) * I, v * S - mu * V])


def exact(slopes, initial, times, **more):
    span = (0, times[-1])
    return solve_ivp(lambda t, y: slopes(y), span, initial, "DOP853", times, rtol=1e-11, atol=1e-14, **more)


def exact_seiv(members, times):
    """States [time, compartment, member] for a table of members, all solved as one system."""
    values = [np.asarray(members.get(name, value)) for name, value in jp.load_model("seiv").parameters.items()]
    initial = np.repeat([0.5, 0.2, 0.2, 0.1], len(members))
    solution = exact(lambda y: seiv_slopes(y.reshape(4, -1), *values).ravel(), initial, times)
    return solution.y.T.reshape(len(times), 4, -1)


def paths_of(result):
    """An ensemble's kept trajectories as [time, compartment, member]."""
    table = result.trajectories
    return table.iloc[:, 2:].to_numpy().reshape(table["member"].nunique(), -1, table.shape[1] - 2).transpose(1, 2, 0)


def random_model(seed, closed=True):
    """A random graph of flows, with cycles, repeated ends, and rates that depend on the state."""
    random = np.random.default_rng(seed)
    names = [f"X{index}" for index in range(random.integers(3, 7))]
    ends = [(a, b) for a, b in zip(names, names[1:] + names[:1], strict=True)]
    ends += [tuple(map(str, random.choice(names, 2, replace=False))) for _ in range(4)]
    ends += [] if closed else [(None, names[1]), (names[0], None)]
    drivers = [str(random.choice(names)) if random.random() < 0.5 else None for _ in ends]

    def flows(t, y, p):
        rates = [
            p[f"k{i}"] * (1 if driver is None else y[driver] / (1 + y[driver])) for i, driver in enumerate(drivers)
        ]
        return {f"flow{i}": jp.Flow(*pair, rate) for i, (pair, rate) in enumerate(zip(ends, rates, strict=True))}

    initial = {name: 10 ** random.uniform(-3, 3) * (index != 1) for index, name in enumerate(names)}
    return jp.Model(flows, initial, {f"k{i}": 10 ** random.uniform(-3, 1) for i in range(len(ends))})


@contextlib.contextmanager
def warns(*codes, **data):
    """Like `pytest.warns`, by code: just these must be issued, and the first of them with this data.

    It gives a list that then holds the records of all of the package's warnings.
    """
    found = []
    with pytest.warns(jp.JaxpolioWarning) as caught:
        yield found
    found += [each.message.diagnostic for each in caught if isinstance(each.message, jp.JaxpolioWarning)]
    assert set(codes) == {each.code for each in found}, found
    assert any(data.items() <= each.data.items() for each in found if each.code == codes[0]), found


def codes_of(result, severity="warning"):
    """Those of a result's diagnostics, or of a JSON document's."""
    records = result["diagnostics"] if isinstance(result, dict) else map(vars, result.diagnostics)
    return [each["code"] for each in records if each["severity"] == severity]
