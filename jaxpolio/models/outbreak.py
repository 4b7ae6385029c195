"""An outbreak in a closed pool of susceptible people, of which only the rare cases of paralysis are seen.

docs/programmes.md gives the sources of the durations and of the share paralysed. The pool, the first infections
and the reproduction number are placeholders, to be fitted. docs/forecasting.md gives the reasons for their priors.
"""

from collections.abc import Mapping

from jaxpolio import Flow, Infection, Model, Parameter, Share
from jaxpolio.core.flows import Names
from jaxpolio.numerics.arrays import Scalar


def flows(t: Scalar, y: Names, p: Names) -> dict[str, Flow]:
    force = p.reproduction_number / p.infectious_period * y.I / (y.S + y.E + y.I + y.R)
    return {
        "infection": Infection("S", "E", force),
        "progression": Flow("E", "I", 1 / p.latent_period),
        "recovery": Flow("I", "R", 1 / p.infectious_period),
        # P1 and P2 only keep a tally: the people in them are also in E, I or R.
        "future_case": Share("infection", "P1", p.paralysis_share),
        "incubation": Flow("P1", "P2", 2 / p.paralysis_delay),
        "paralysis": Flow("P2", None, 2 / p.paralysis_delay),
    }


def _people(values: Mapping[str, float], cases: float, sigma: float) -> str:
    """A prior for as many people as would give so many cases, whatever the serotype."""
    share = values.get("paralysis_share") or values.get("paralysis_share.0") or 1
    return f"lognormal({cases / share:.3g},{sigma})"


model = Model(
    flows,
    initial={
        "S": Parameter(1_000_000, "susceptible", prior=lambda p: _people(p, cases=100, sigma=1.4)),
        "E": Parameter(0, "exposed"),
        "I": Parameter(100, "infectious", prior=lambda p: _people(p, cases=0.3, sigma=2)),
        "R": Parameter(0, "recovered or vaccinated"),
        "P1": Parameter(0, "paralysis to come, stage 1"),
        "P2": Parameter(0, "paralysis to come, stage 2"),
    },
    parameters={
        "reproduction_number": Parameter(
            2, "infections caused by one, if all are susceptible", "R", prior="lognormal(1.5,0.35)"
        ),
        "latent_period": Parameter(3, "time from infection to shedding", unit="days", domain="positive"),
        "infectious_period": Parameter(28, "duration of shedding", unit="days", domain="positive"),
        "paralysis_share": Parameter(1 / 2000, "share of infections that paralyse", domain="fraction"),
        "paralysis_delay": Parameter(12.5, "mean time from infection to paralysis", unit="days", domain="positive"),
    },
    infected=["E", "I"],
    presets={"type-2": {"paralysis_share": 1 / 2000}, "type-1": {"paralysis_share": 1 / 200}},
    campaign={"S": "R"},
    observe="paralysis",
    free=["reproduction_number", "S", "I"],
    until=365,
    time_unit="day",
    name="outbreak",
    description="SEIR with rare, delayed paralysis, for fitting to case counts",
)
