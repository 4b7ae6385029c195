"""The names of outcomes, such as peak_I or r0, and what each one asks of the kernel."""

import collections
from collections.abc import Sequence

from jaxpolio.analysis.reproduction import basic_reproduction_number, has_r0, require_r0
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, own_name, strata_of, system_of
from jaxpolio.engine.kernel import EXTINCTION, Outcome
from jaxpolio.engine.model_traits import is_large
from jaxpolio.support.errors import InputError, choose


def default_outcomes(model: Model, counted: Sequence[str] = (), stochastic: bool = False) -> list[str]:
    """The names of the outcomes that an ensemble has if none are asked for. `counted` names flows to total."""
    return [
        *(f"final_{name}" for name in model.compartments),
        *(f"{kind}_{name}" for name in model.infected for kind in ("peak", "peak_time")),
        *(
            f"total_{link.name}"
            for link in network_of(model).links
            if link.infection or link.name in counted or (not counted and link.name == definition_of(model).observe)
        ),
        *(["r0"] if not is_large(system_of(model)) and has_r0(model) else []),
        *(EXTINCTION if stochastic and definition_of(model).eliminate else []),
    ]


def headline_flows(model: Model) -> list[str]:
    """The names of the flows that a summary shows: the infections, and then what the model observes."""
    infections = network_of(model).infections
    observed = definition_of(model).observe
    return infections + ([observed] if observed in model.flows and observed not in infections else [])


def _outcomes_by_name(model: Model) -> dict[str, Outcome]:
    known = [
        Outcome("r0", "function", basic_reproduction_number),
        *(Outcome(name, name, definition_of(model).eliminate) for name in EXTINCTION),
    ]
    known += [Outcome(f"total_{name}", "total", index) for index, name in enumerate(model.flows)]
    for kind in ("final", "mean", "peak_time", "peak"):
        known += [Outcome(f"{kind}_{name}", kind, index) for index, name in enumerate(model.compartments)]
    return {outcome.name: outcome for outcome in known}


def resolve_outcome_name(model: Model, name: str, also: Sequence[str] = ()) -> str:
    """The model's own spelling of an outcome that the user typed, or of one of the names in `also`."""
    return own_name(model, name, also, among=_outcomes_by_name(model))


def parse_outcomes(model: Model, names: Sequence[str], stochastic: bool = False) -> tuple[Outcome, ...]:
    """Turn names into the kernel's outcomes, followed by an "ending" for each compartment whose peak is named.

    An ending says whether the compartment is still rising when the run ends.
    """
    by_name = _outcomes_by_name(model)
    if not names:
        raise InputError("outcomes is empty. Name at least one, such as final_I, or leave the option out.")
    strata = strata_of(model)
    heads = {name: strata.cut(name)[0] for name in names}
    if set(heads.values()) & set(EXTINCTION) and not (stochastic and definition_of(model).eliminate):
        raise InputError("An ODE never reaches extinction. Add --stochastic, for a model that lists its `infected`.")
    if "r0" in heads.values():
        require_r0(model)
    for name in (name for name, head in heads.items() if head == "r0" != name):
        raise InputError(
            f"The outcome {name} chooses cells, but R0 is the whole model's. `analyze` gives each group's part."
        )
    for name in set(names) & set(definition_of(model).declared) & set(by_name):
        raise InputError(f"{name!r} is both an outcome and one of the model's values. Rename the model's.")
    outcomes = [
        by_name[choose("outcome", head, by_name)]._replace(name=name, cells=strata.cells(name))
        for name, head in heads.items()
    ]
    _check_distinct([row for name in heads for row in strata.expanded(name)])
    endings = [
        each._replace(name=model.compartments[each.subject] + strata.aim(each.name), kind="ending")
        for each in outcomes
        if each.kind in ("peak", "peak_time")
    ]
    return (*outcomes, *dict.fromkeys(endings))


def _check_distinct(rows: Sequence[str]) -> None:
    for row, count in collections.Counter(rows).most_common(1):
        if count > 1:
            raise InputError(f"The outcomes give {row} twice: by its label, and by its stratum. Keep one.")
