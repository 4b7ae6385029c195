"""The names of outcomes, and what each one asks of the kernel."""

import collections
from collections.abc import Sequence

from jaxpolio.analysis.reproduction import basic_number, has_r0, require_r0
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of, own_name, strata_of, system_of
from jaxpolio.engine.kernel import EXTINCTION, Outcome
from jaxpolio.engine.sizing import is_large
from jaxpolio.support.errors import InputError, choose


def default_outcomes(model: Model, counted: Sequence[str] = (), stochastic: bool = False) -> list[str]:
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
    """The infections, and then what the model observes."""
    infections = network_of(model).infections
    observed = definition_of(model).observe
    return infections + ([observed] if observed in model.flows and observed not in infections else [])


def _known(model: Model) -> dict[str, Outcome]:
    known = [
        Outcome("r0", "function", basic_number),
        *(Outcome(name, name, definition_of(model).eliminate) for name in EXTINCTION),
    ]
    known += [Outcome(f"total_{name}", "total", index) for index, name in enumerate(model.flows)]
    for kind in ("final", "mean", "peak_time", "peak"):
        known += [Outcome(f"{kind}_{name}", kind, index) for index, name in enumerate(model.compartments)]
    return {outcome.name: outcome for outcome in known}


def own_outcome(model: Model, name: str, also: Sequence[str] = ()) -> str:
    return own_name(model, name, also, among=_known(model))


def parse_outcomes(model: Model, names: Sequence[str], stochastic: bool = False) -> tuple[Outcome, ...]:
    """Those that are named, and then an "ending" for each compartment whose peak is among them."""
    by_name = _known(model)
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
