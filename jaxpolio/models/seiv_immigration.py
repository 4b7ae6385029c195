"""The SEIV model with immigration of Bolarin et al."""

from jaxpolio import Flow, Infection, Inflow, Model, Parameter
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar


def flows(t: Scalar, y: Names, p: Names) -> dict[str, Flow]:
    force = p.transmission * p.contacts * (y.E + y.I) / (y.S + y.E + y.I + y.V)
    return {
        "arrival": Inflow("S", (1 - p.coverage) * p.births + (1 - p.immigrant_coverage) * p.immigration),
        "vaccinated_arrival": Inflow("V", p.coverage * p.births + p.immigrant_coverage * p.immigration),
        "infection": Infection("S", "E", force),
        "vaccination": Flow("S", "V", p.vaccination),
        "progression": Flow("E", "I", p.progression),
        "disease_death": Flow("I", None, p.disease_mortality),
        **{f"death_{name}": Flow(name, None, p.mortality) for name in "SEIV"},
    }


model = Model(
    flows,
    initial={
        "S": Parameter(500, "susceptible"),
        "E": Parameter(200, "exposed"),
        "I": Parameter(160, "infectious"),
        "V": Parameter(600, "vaccinated"),
    },
    parameters={
        "births": Parameter(1000, "births", "π", "people per year"),
        "immigration": Parameter(1000, "immigrants", "Λ", "people per year"),
        "coverage": Parameter(0.25, "share of newborns vaccinated", "ρ", domain="fraction"),
        "immigrant_coverage": Parameter(0.25, "share of immigrants vaccinated", "θ", domain="fraction"),
        "vaccination": Parameter(0.25, "vaccination rate of the susceptible", "γ", "per year"),
        "transmission": Parameter(0.5, "chance of transmission in a contact", "β"),
        "contacts": Parameter(0.5, "contact rate", "c", "per year"),
        "progression": Parameter(0.25, "rate of becoming infectious", "α", "per year"),
        "mortality": Parameter(0.5, "natural death rate", "μ", "per year"),
        "disease_mortality": Parameter(0.6, "death rate from polio", "δ", "per year"),
    },
    infected=["E", "I"],
    presets={
        name: {"coverage": share, "immigrant_coverage": share}
        for name, share in {"low": 0.25, "moderate": 0.5, "high": 0.75}.items()
    },
    campaign={"S": "V"},
    until=5,
    time_unit="year",
    name="seiv-immigration",
    description="SEIV with immigration (Bolarin et al.)",
)
