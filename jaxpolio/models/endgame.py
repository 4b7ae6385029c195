"""The endgame: a mostly silent virus, OPV that spreads and can revert, IPV that stops only paralysis.

There are two groups, the general population and an under-vaccinated one, whose names end in `_under`. Each has
S (no immunity), P (IPV only), E and I (wild or reverted virus), O (vaccine virus) and R (immune in the gut).
docs/programmes.md gives each default's source, and what the model leaves out.
"""

from jaxpolio import Flow, Infection, Inflow, Model, Parameter, Share, seasonal
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar

GROUPS = ("", "_under")


def flows(t: Scalar, y: Names, p: Names) -> dict[str, Flow]:
    # The 1e-9 lets a group be empty.
    sizes = {group: sum(y[name + group] for name in "SPEIOR") + 1e-9 for group in GROUPS}
    contacts = p.season * p.reproduction_number / p.infectious_period

    def met(shedding: str, group: str) -> Scalar:
        """The share of a group's contacts who shed. Some contacts stay in the group, and the rest are with anyone."""
        overall = sum(y[shedding + each] for each in GROUPS) / sum(sizes.values())
        return p.isolation * y[shedding + group] / sizes[group] + (1 - p.isolation) * overall

    result: dict[str, Flow] = {}
    for group, share, reach in (("", 1 - p.under_share, 1), ("_under", p.under_share, p.under_reach)):
        S, P, E, I, O, R = (name + group for name in "SPEIOR")
        force = contacts * met("I", group)
        vaccine_force = contacts * p.vaccine_transmission * met("O", group)
        births = share * p.population / p.lifespan
        opv = reach * p.opv_coverage * p.take
        ipv = reach * p.ipv_coverage
        own = {
            "birth": Inflow(S, births * (1 - opv) * (1 - ipv)),
            "routine_ipv": Inflow(P, births * (1 - opv) * ipv),
            "routine_opv": Inflow(O, births * opv),
            "infection": Infection(S, E, force),
            "ipv_infection": Infection(P, E, p.ipv_susceptibility * force),
            "opv_spread": Infection(S, O, vaccine_force),
            "ipv_opv_spread": Infection(P, O, p.ipv_susceptibility * vaccine_force),
            "progression": Flow(E, I, 1 / p.latent_period),
            "recovery": Flow(I, R, 1 / p.infectious_period),
            "opv_recovery": Flow(O, R, (1 - p.reversion) / p.infectious_period),
            "reversion": Flow(O, I, p.reversion / p.infectious_period),
            **{f"death_{name}": Flow(name + group, None, 1 / p.lifespan) for name in "SPEIOR"},
        }
        result |= {name + group: flow for name, flow in own.items()}
    # C only keeps a tally of the paralysis to come. IPV keeps people out of it.
    result["future_case"] = Share([f"infection{group}" for group in GROUPS], "C", p.paralysis_share)
    return result | {"paralysis": Flow("C", None, 1 / p.paralysis_delay)}


def fraction(value: float, meaning: str) -> Parameter:
    return Parameter(value, meaning, domain="fraction")


def days(value: float, meaning: str) -> Parameter:
    return Parameter(value, meaning, unit="days", domain="positive")


MEANINGS = {"S": "no immunity", "P": "IPV only", "E": "exposed", "I": "shedding", "O": "shedding OPV", "R": "immune"}
PEOPLE = {"": (45_000, 45_000, 0, 0, 0, 810_000), "_under": (30_000, 5_000, 0, 10, 0, 64_990)}
TYPE_1 = {"paralysis_share": 1 / 200, "opv_coverage": 0.8, "take": 0.7, "reversion": 1e-6}
TYPE_2 = {"paralysis_share": 1 / 2000, "opv_coverage": 0, "take": 0.7, "reversion": 1e-5}

model = Model(
    flows,
    initial={
        name + group: Parameter(people, meaning + (", under-vaccinated" if group else ""))
        for group in GROUPS
        for (name, meaning), people in zip(MEANINGS.items(), PEOPLE[group], strict=True)
    }
    | {"C": Parameter(0, "paralysis to come")},
    parameters={
        "reproduction_number": Parameter(8, "infections caused by one, if nobody is immune"),
        "season": Parameter(seasonal(1, 0.125, 180, 365), "multiplies transmission"),
        "latent_period": days(3, "time from infection to shedding"),
        "infectious_period": days(28, "duration of shedding"),
        "paralysis_share": fraction(1 / 200, "share of infections that paralyse, without immunity"),
        "paralysis_delay": days(12.5, "mean time from infection to paralysis"),
        "population": Parameter(1_000_000, "the size that births maintain", unit="people"),
        "lifespan": days(50 * 365, "life expectancy"),
        "opv_coverage": fraction(0.8, "share of newborns given OPV"),
        "ipv_coverage": fraction(0.8, "share of newborns protected by IPV"),
        "take": fraction(0.7, "chance that OPV takes, at birth or in a campaign"),
        "ipv_susceptibility": fraction(0.72, "susceptibility after IPV, relative to none"),
        "vaccine_transmission": fraction(0.25, "the vaccine virus's transmission, relative to the wild"),
        "reversion": fraction(1e-6, "chance that a vaccine infection ends in a virulent one"),
        "under_share": fraction(0.1, "share of births in the under-vaccinated group"),
        "under_reach": fraction(0.5, "its coverage, relative to the others'"),
        "isolation": fraction(0.8, "share of contacts kept within a group"),
    },
    infected=[name + group for group in GROUPS for name in "EIO"],
    eliminate=[name + group for group in GROUPS for name in "EI"],
    presets={"type-1": TYPE_1, "type-2": TYPE_2},
    campaign={
        **dict.fromkeys(["S", "P"], ("O", "take")),
        **dict.fromkeys(["S_under", "P_under"], ("O_under", "take", "under_reach")),
    },
    observe="paralysis",
    until=730,
    time_unit="day",
    name="endgame",
    description="Wild and vaccine virus, OPV, IPV and an under-vaccinated group",
)
