"""The SIR model with vaccination at birth of Feng, Sathasivam et al. (2023)."""

from jaxpolio import Flow, Infection, Inflow, Model, Parameter
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar


def flows(t: Scalar, y: Names, p: Names) -> dict[str, Flow]:
    return {
        "infection": Infection("S", "I", p.transmission / p.population * y.I),
        "recovery": Flow("I", "R", p.recovery),
        "birth": Inflow("S", p.births * (1 - p.coverage)),
        "vaccinated_birth": Inflow("R", p.births * p.coverage),
        **{f"death_{name}": Flow(name, None, p.mortality) for name in "SIR"},
    }


model = Model(
    flows,
    initial={
        "S": Parameter(1873, "susceptible"),
        "I": Parameter(649, "infectious"),
        "R": Parameter(197, "recovered or vaccinated"),
    },
    parameters={
        "transmission": Parameter(0.14286, "rate of infectious contacts", "β", "per day"),
        "recovery": Parameter(0.16667, "rate of recovery", "Γ", "per day"),
        "mortality": Parameter(0.02, "death rate", "M", "per day"),
        "births": Parameter(54.38, "births", "B", "people per day"),
        "coverage": Parameter(0, "share of newborns vaccinated", "V", domain="fraction"),
        "population": Parameter(2719, "the constant that divides contacts", "N", "people", "positive"),
    },
    infected=["I"],
    presets={
        "unvaccinated": {"births": 54.38, "recovery": 0.16667, "coverage": 0},
        "vaccinated": {"births": 54.38, "recovery": 0.25, "coverage": 0.95},
        "printed-unvaccinated": {"births": 0.02, "recovery": 0.16667, "coverage": 0},
        "printed-vaccinated": {"births": 0.02, "recovery": 0.25, "coverage": 0.95},
    },
    campaign={"S": "R"},
    until=29,
    time_unit="day",
    name="sir",
    description="SIR with vaccination at birth (Feng et al. 2023)",
)
