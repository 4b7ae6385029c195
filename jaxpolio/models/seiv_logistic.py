"""The SEIV model with logistic growth of Angelika and Harianto. The time span is ours."""

from jaxpolio import Flow, Infection, Inflow, Model, Parameter
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar


def flows(t: Scalar, y: Names, p: Names) -> dict[str, Flow]:
    return {
        "growth": Inflow("S", p.growth * y.S),
        "crowding": Flow("S", None, p.growth / p.capacity * y.S),
        "infection": Infection("S", "E", p.exposed_transmission * y.E + p.transmission * y.I),
        "vaccination": Flow("S", "V", p.vaccination),
        "progression": Flow("E", "I", p.progression),
        **{f"death_{name}": Flow(name, None, p.mortality) for name in "EIV"},
    }


LARGE = {"capacity": 1e6, "vaccination": 0.3, "progression": 0.45}
SMALL = {"capacity": 1e4, "vaccination": 0.2, "progression": 0.5}

model = Model(
    flows,
    initial={
        "S": Parameter(500_000, "susceptible"),
        "E": Parameter(350_000, "exposed"),
        "I": Parameter(100_000, "infectious"),
        "V": Parameter(200_000, "vaccinated"),
    },
    parameters={
        "growth": Parameter(0.6, "intrinsic growth rate", "r", "per unit time"),
        "capacity": Parameter(1e6, "carrying capacity", "K", "people", "positive"),
        "exposed_transmission": Parameter(2e-7, "transmission from one exposed person", "β₁", "per unit time"),
        "transmission": Parameter(1.5e-7, "transmission from one infectious person", "β₂", "per unit time"),
        "vaccination": Parameter(0.3, "vaccination rate", "α", "per unit time"),
        "progression": Parameter(0.45, "rate of becoming infectious", "γ", "per unit time"),
        "mortality": Parameter(0.004, "natural death rate", "μ", "per unit time"),
    },
    infected=["E", "I"],
    presets={
        "endemic": LARGE | {"exposed_transmission": 2e-7, "transmission": 1.5e-7},
        "disease-free": SMALL | {"exposed_transmission": 2e-7, "transmission": 1e-7},
        "endemic-swapped": LARGE | {"exposed_transmission": 1.5e-7, "transmission": 2e-7},
    },
    campaign={"S": "V"},
    until=1000,
    name="seiv-logistic",
    description="SEIV with logistic growth (Angelika and Harianto)",
)
