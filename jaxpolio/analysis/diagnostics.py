"""The wording of every warning and note about R0, the equilibria, a model's flows and its trajectories.

The checks that need computing are in r0_checks.py and model_checks.py, which pass names and numbers here.
"""

from collections.abc import Sequence

from jaxpolio.analysis.timing import has_seasons, has_trend, is_forced, r0_time_text
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, system_of
from jaxpolio.engine.model_traits import FEW_CELLS, uses_time
from jaxpolio.support.diagnostics import Diagnostic, note, warning
from jaxpolio.support.errors import listing

# How R0 was taken

R0_AT_TIME_0 = warning(
    "r0_at_time_0",
    "The flows use `t`, and R0 is taken at t = 0, so it does not say whether the infection can invade. If the flows "
    "repeat, `analyze --period T` gives the periodic R0, which does.",
)
R0_AT_SEASONS_MEAN = note(
    "r0_at_seasons_mean",
    "R0 at the seasons' mean does not say whether the infection can invade. The periodic R0 does, and `analyze` "
    "gives it.",
)
R0_OF_INITIAL_POPULATION = note(
    "r0_of_initial_population",
    "Without infection some groups would empty in the long run, as with ageing and no births. So R0 is that of the "
    "initial population, with its infected counted as susceptible.",
)
CONSERVED_TOTALS = note(
    "conserved_totals",
    "Some totals are conserved without infection. The disease-free state keeps their initial values, with the "
    "infected counted as susceptible. Stability and derivatives hold them fixed.",
)
REPEATED_EIGENVALUE = warning(
    "r0_repeated_eigenvalue",
    "R0 is a repeated eigenvalue, so it has a kink here. Each derivative is a mean of the slopes that meet.",
)


def time_warnings(model: Model) -> list[Diagnostic]:
    """The warning that goes with every R0 of a model whose flows use `t`."""
    return [R0_AT_TIME_0] if uses_time(system_of(model)) else []


def timing_notes(model: Model, subject: str = "R0", names_periodic_r0: bool = True) -> list[Diagnostic]:
    """What R0 leaves out of a model that changes in time. With seasons, it can point to the periodic R0."""
    notes, network = [], network_of(model)
    if timed := list(dict(definition_of(model).timed)):
        message = f"For {subject}, each schedule ({listing(timed)}) is taken at time 0, or at a season's mean."
        notes.append(note("r0_holds_schedules", message, schedules=timed))
    if has_seasons(model) and names_periodic_r0:
        notes.append(R0_AT_SEASONS_MEAN)
    if definition_of(model).campaign_times:
        notes.append(note("r0_omits_campaigns", f"For {subject}, the campaigns are left out."))
    if any(each.ageing for each in network.transports) and all(link.source is not None for link in network.links):
        notes.append(R0_OF_INITIAL_POPULATION)
    return notes


def seeding_left_out(flows: Sequence[str], dropped: float, arrivals: float) -> Diagnostic:
    """`dropped` is the flux of the flows that R0 leaves out, and `arrivals` is that of all flows from outside."""
    amount = f"{dropped / arrivals:.0%} of all arrivals" if dropped <= arrivals else "many people"
    message = (
        f"R0 leaves out the flows that seed infection ({listing(flows)}), although they move "
        f"{amount}. If they give a live vaccine, list the wild virus's compartments in the model's `eliminate`: R0 "
        "and the equilibria then say whether it can invade the vaccinated population, and persist there."
    )
    return warning("r0_omits_seeding", message, flows=flows)


def resident_absent(compartments: Sequence[str]) -> Diagnostic:
    message = (
        f"The virus in {listing(compartments)} is absent, but would spread by itself. R0 is for a "
        "population without it, and has no derivative by a value that would bring it in."
    )
    return note("resident_virus_absent", message, compartments=compartments)


# The periodic R0. An obstacle completes "The periodic R0 was not found: ...".

NO_PERIODIC_STATE = "without infection, the population settles into no cycle of that period"
NO_ROOT = "some infections never end, or some rates have no value"
TOO_LARGE = "the model has too many cells that act on each other, or rates too fast for so many"


def no_repeat_obstacle(period: float) -> str:
    return f"the flows do not repeat after {period:g}"


def no_common_period_obstacle(periods: Sequence[float], most_cycles: int) -> str:
    return (
        f"the periods {listing(f'{each:.12g}' for each in periods)} have no common multiple within {most_cycles} "
        "of the shortest. Round them so that they have one"
    )


def periodic_r0_not_found(obstacle: str) -> Diagnostic:
    message = (
        f"The periodic R0 was not found: {obstacle}. No other R0 says whether the infection can invade, so "
        "simulate a few cases over many periods."
    )
    return warning("periodic_r0_not_found", message)


def periodic_r0_inaccurate(error: float) -> Diagnostic:
    message = f"The periodic R0 may be wrong by {error:.1g} of its size, since its steps reached their limit."
    return warning("periodic_r0_inaccurate", message, error=error)


def unused_period_warnings(model: Model, period: float | None) -> list[Diagnostic]:
    if period is None or uses_time(system_of(model)) or has_seasons(model):
        return []
    if has_trend(model):
        message = (
            f"period is {period:g}, but it is not used: steps and linear schedules do not repeat, and are taken at "
            "time 0. For a periodic R0, use seasonal(), or write the cycle in the flows with `t`."
        )
    else:
        message = f"period is {period:g}, but nothing in {model.name} changes in time, so its periodic R0 is its R0."
    return [warning("model_not_periodic", message, period=period)]


# The equilibria

EQUILIBRIA_MAY_BE_MISSED = note(
    "equilibria_may_be_missed",
    "The search for equilibria starts with every group infected, so it may miss one in which some are not.",
)
NO_PERSISTENCE_SEARCH = note(
    "persistence_not_sought",
    "A model whose rates keep changing has no endemic equilibrium, so `persists` and `folds` were not sought. An "
    "established infection may outlast the threshold: simulate one to see.",
)
CONTINUUM = warning(
    "continuum_of_equilibria", "There are too many equilibria to list, so they probably form a continuum."
)
NO_ENDEMIC_EQUILIBRIUM = warning(
    "no_endemic_equilibrium",
    "R0 is above 1, but no endemic equilibrium was found. Either the population grows or dies out once it is "
    "infected, or the search missed one. Simulate over a long span to see which.",
)


def search_limit_notes(model: Model) -> list[Diagnostic]:
    """A note if the model has too many cells for its equilibria to be sought."""
    cells = network_of(model).cells
    message = (
        f"The search for equilibria has a limit of {FEW_CELLS} cells, and {model.name} has {cells:,}. So only the "
        "disease-free state is given, with its stability from R0."
    )
    return [note("equilibria_not_sought", message, cells=cells, limit=FEW_CELLS)] if cells > FEW_CELLS else []


def periodic_r0_disagrees(model: Model, r0: float, periodic_r0: float) -> Diagnostic:
    message = (
        f"R0 {r0_time_text(model)} is on the other side of 1 from the periodic R0, so equilibria with the rates held "
        "still say nothing of the long run. Simulate many periods to see it."
    )
    return note("periodic_r0_disagrees", message, r0=r0, periodic_r0=periodic_r0)


def burns_out(compartments: Sequence[str]) -> Diagnostic:
    message = f"R0 is above 1, but nothing refills {listing(compartments)}, so an outbreak can burn out."
    return note("outbreak_burns_out", message, compartments=compartments)


def endemic_below_threshold(model: Model, seeding: list[str], is_stable: bool) -> Diagnostic:
    return note(
        "endemic_below_threshold", persistence_text(model, seeding, is_stable), seeding=seeding, stable=is_stable
    )


def persistence_text(model: Model, seeding: list[str], is_stable: bool) -> str:
    """The sentence for endemic equilibria where R0 is below 1. `is_stable` says whether one of them is stable."""
    if seeding:
        return f"R0 is below 1, and some infection remains because it keeps being seeded ({listing(seeding)})."
    if not is_stable:
        return (
            "R0 is below 1, so a few cases die out, and no endemic equilibrium is stable. No cycle was sought: "
            "simulate an established infection to see where it goes."
        )
    if is_forced(model):
        return (
            f"With the rates held {r0_time_text(model)}, an endemic equilibrium is stable although R0 is below 1. "
            "Simulate an established infection to see whether it outlasts their changes."
        )
    return "R0 is below 1, so a few cases die out, but an infection that is already established can persist."


# Why R0 has no value, or a run failed

NEVER_SETTLES = "Without infection the population never settles. Check births and deaths."
INFINITE_DERIVATIVE = (
    "Some flow has no finite derivative where nobody is infected, as with a root of I. Make the force of infection "
    "proportional to the infected when they are few."
)
NEVER_ENDS = "Some infections never end. Give each infected compartment a way out."
NEEDS_STEADY_POPULATION = (
    "R0 needs a steady population: make births equal deaths, or give a constant number of births and a death rate."
)
DIES_OUT = "Without infection the population dies out, since its deaths outrun its births."


def r0_undefined(cause: str) -> Diagnostic:
    return warning("r0_undefined", f"R0 is undefined. {cause}")


def undefined_rate(flows: Sequence[str], empty_groups: Sequence[str], is_empty: bool) -> Diagnostic:
    """`is_empty` says whether the rates fail where there is nobody. With strata, `empty_groups` says where."""
    names = listing(map(repr, flows), 4)
    if empty_groups:
        message = (
            f"The group {listing(empty_groups, 6)} is empty, so the rate of {names} divides by 0. Give it some people, "
            "leave it out, or divide by jnp.maximum(N, 1e-9) in place of its size N."
        )
    elif is_empty:
        message = (
            f"Every compartment is empty, so the rate of {names} divides by 0. Give the initial numbers of people."
        )
    else:
        message = (
            f"The rate of {names} has no value, as when it divides by a parameter that is 0 or by the size N of an "
            "empty group. Change that value, or divide by jnp.maximum(N, 1e-9)."
        )
    return warning("undefined_rate", message, flows=flows)


def negative_rate(flows: Sequence[str]) -> Diagnostic:
    message = (
        f"The rate of {listing(map(repr, flows), 4)} is negative. A flow already takes people from its source, so "
        "leave out the minus sign of the equation."
    )
    return warning("negative_rate", message, flows=flows)


def exponential_growth_text(rate: float, time_unit: str | None, arrivals: Sequence[str]) -> str:
    return (
        f"Without infection the population grows without limit, at {rate:.3g} per {time_unit or 'unit of time'}, so "
        f"it never settles: its arrivals ({listing(arrivals, 4)}) outrun its deaths."
    )


def no_exit_text(arrivals: Sequence[str], compartments: Sequence[str]) -> str:
    return (
        "Without infection the population grows without limit, so it never settles: people arrive "
        f"({listing(arrivals, 4)}), and nobody leaves {listing(compartments, 6)}."
    )


def population_explodes(growth: str) -> Diagnostic:
    message = f"{growth} That may be why the run failed. Check that all rates have one unit of time."
    return warning("unbounded_population", message)


# Likely mistakes in the flows

NO_TRANSMISSION = warning(
    "no_transmission",
    "No force of infection depends on the infected, so R0 is 0. Write it with them, as in p.transmission * y.I / N.",
)


def source_counted_twice(flow: str, source: str) -> Diagnostic:
    message = (
        f"The rate of {flow!r} is in proportion to its source, {source}. A rate is per "
        "capita, and jaxpolio multiplies it by the source itself: leave that factor out, unless you mean the square."
    )
    return warning("rate_includes_source", message, flow=flow, compartment=source)


def unlisted_carrier(flow: str, name: str) -> Diagnostic:
    message = (
        f"Flow {flow!r} is driven by {name}, which is not listed as infected, so R0 leaves it out. Add it to "
        "`infected`."
    )
    return warning("infectious_not_listed", message, flow=flow, compartment=name)


def drains_empty_compartment(flow: str, name: str) -> Diagnostic:
    message = (
        f"Flow {flow!r} goes on taking people from {name} when nobody is left. For a fixed number in a unit of time, "
        f"use a jp.Flow from {name} with the rate jnp.minimum(NUMBER / jnp.maximum(y.{name}, 1), 10), which stops at 0."
    )
    return warning("flow_drains_empty_compartment", message, flow=flow, compartment=name)


def concentration_rounded(name: str) -> Diagnostic:
    message = (
        f"{name} was counted in whole units, and one unit changes the flows of people a great deal. If it is a "
        f"concentration, the result is wrong: give the model continuous=[{name!r}]. If it is a count, give it "
        "continuous=[]."
    )
    return warning("concentration_rounded", message, compartment=name)


# Trajectories

DERIVATIVES_NOT_FINITE = warning(
    "derivatives_not_finite",
    "Some derivatives are not finite: the flows have no slope there, as a square root has none at 0.",
)


def derivatives_inaccurate(gap: float) -> Diagnostic:
    message = f"The derivatives still change by {gap:.2g} of their size on halving the steps, above the tolerance."
    return warning("derivatives_inaccurate", message, error=gap)


def rising_warning(counts: dict[str, int], total: int, runs: str, end: str) -> list[Diagnostic]:
    """`counts` has, for each compartment, the number of runs in which it is still rising."""
    counts = {name: count for name, count in counts.items() if count}
    rising = [f"{name} in {count:,}" for name, count in counts.items()]
    message = (
        f"Some compartments are still rising when the run ends at {end}: {listing(rising, 12)} of {total:,} "
        f"{runs}. There, the peak and its time are only the highest so far. Give a later --until."
    )
    return [warning("still_rising", message, rising=counts, runs=total)] if rising else []


def effective_number_left_out(error: Exception) -> Diagnostic:
    message = f"The effective reproduction number is left out, since the trajectory was not found. {error}"
    return warning("effective_number_omitted", message)
