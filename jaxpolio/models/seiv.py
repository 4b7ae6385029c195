"""The SEIV model of Rafiq et al. (2020) and Alrawajeh et al. (2022). The initial states and `counts` are ours."""

from jaxpolio import Flow, Infection, Inflow, Model, Parameter
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar


def flows(t: Scalar, y: Names, p: Names) -> dict[str, Flow]:
    return {
        "recruitment": Inflow("S", p.recruitment),
        "infection": Infection("S", "E", p.transmission * (y.I + p.exposed_infectiousness * y.E)),
        "vaccination": Flow("S", "V", p.vaccination),
        "progression": Flow("E", "I", p.progression + p.exposed_vaccination),
        "disease_death": Flow("I", None, p.disease_mortality),
        **{f"death_{name}": Flow(name, None, p.mortality) for name in "SEIV"},
    }


SHARES = {"recruitment": 0.5, "disease_mortality": 0.0001, "S": 0.5, "E": 0.2, "I": 0.2, "V": 0.1}
COUNTS = {"recruitment": 1000, "disease_mortality": 0.6, "S": 500, "E": 200, "I": 160, "V": 600}

model = Model(
    flows,
    initial={
        "S": Parameter(0.5, "susceptible"),
        "E": Parameter(0.2, "exposed"),
        "I": Parameter(0.2, "infectious"),
        "V": Parameter(0.1, "vaccinated"),
    },
    parameters={
        "recruitment": Parameter(0.5, "arrivals", "A", "per unit time"),
        "transmission": Parameter(2.002, "transmission from one infectious person", "β", "per unit time"),
        "exposed_infectiousness": Parameter(0.5, "relative infectiousness of the exposed", "r", domain="fraction"),
        "mortality": Parameter(0.5, "natural death rate", "μ", "per unit time"),
        "vaccination": Parameter(0.6, "vaccination rate of the susceptible", "v", "per unit time"),
        "progression": Parameter(0.9, "rate of becoming infectious", "b", "per unit time"),
        "exposed_vaccination": Parameter(0.001, "vaccination of the exposed, which leads to I", "v₁", "per unit time"),
        "disease_mortality": Parameter(0.0001, "death rate from polio", "α", "per unit time"),
    },
    infected=["E", "I"],
    presets={
        "endemic": SHARES | {"transmission": 2.002},
        "disease-free": SHARES | {"transmission": 1.002},
        "counts": COUNTS | {"transmission": 0.002},
    },
    campaign={"S": "V"},
    until=50,
    unit="population",
    name="seiv",
    description="SEIV with infectious exposed (Rafiq et al. 2020; Alrawajeh et al. 2022)",
)
