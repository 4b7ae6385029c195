"""The model: flows, values and what they mean. Input is checked here, once."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import jax.numpy as jnp

from jaxpolio.core.definition import Definition
from jaxpolio.core.domains import DOMAINS, Parameter, within
from jaxpolio.core.flows import Flow, Network, Overrides, trace_network
from jaxpolio.core.numeric import Numbers, Scalar
from jaxpolio.core.schedules import Schedule, Time
from jaxpolio.core.spelling import known_key, overridden
from jaxpolio.core.structure import find_residents
from jaxpolio.core.system import Move
from jaxpolio.support.errors import InputError, choose, positive, respelled

RESERVED = ("all", "r0", "status", "time", "reporting", "dispersion")
MOST_COMPARTMENTS, MOST_PARAMETERS, MOST_CAMPAIGNS = 200, 1000, 500


class Model:
    """A transmission model, written once as flows between compartments.

    Args:
        flows: A pure JAX function `(t, y, p)` of scalars that returns a dict of named flows.
        initial: Each compartment's value at time 0: a number, or a `Parameter` that gives its meaning too.
        parameters: Each parameter's number, schedule or `Parameter`.
        infected: The compartments that carry the infection.
        presets: Named sets of values, each a dict as for `replace`, in which "until" may give the time span.
        campaign: What a campaign does, such as `{"S": "V"}`. `{"S": ("V", "take")}` also multiplies
            the campaign's share by the parameter `take`.
        eliminate: The compartments that are empty when the infection is `extinct`. By default, the infected that
            are counts. Leave a live vaccine's out, and R0 is that of the wild virus among the vaccinated.
        continuous: The compartments that are no counts, such as a concentration in water. In a stochastic run
            they follow their ODE.
        observe, free: What a fit observes and estimates, unless it is told otherwise.
        until: The default end time.
        time_unit: Labels plots. Dates need "day", "week", "month" or "year".
        unit: What the compartments count.
    """

    def __init__(
        self,
        flows: Callable[..., Mapping[str, Flow]],
        # Values are `object`, as that is what a type checker infers for a dict that mixes numbers and Parameters.
        initial: Mapping[str, object],
        parameters: Mapping[str, object] | None = None,
        infected: Sequence[str] = (),
        *,
        presets: Mapping[str, Mapping[str, object]] | None = None,
        campaign: Mapping[str, str | Sequence[str]] | None = None,
        eliminate: Sequence[str] | None = None,
        continuous: Sequence[str] | None = None,
        observe: str | None = None,
        free: Sequence[str] = (),
        until: float | None = None,
        time_unit: str = "",
        unit: str = "people",
        name: str = "model",
        description: str = "",
    ) -> None:
        parameters = parameters or {}
        _check_declared(initial, parameters)
        self.compartments = tuple(initial)
        infected = [infected] if isinstance(infected, str) else infected
        self.infected = tuple(dict.fromkeys(choose("infected compartment", each, initial) for each in infected))
        declared = {key: _declared(each) for key, each in {**parameters, **initial}.items()}
        network = trace_network(flows, self.compartments, list(parameters), self.infected)
        _check_flow_names(network.flow_names, initial)
        moves = tuple(_move(self.compartments, declared, *ends) for ends in (campaign or {}).items())
        eliminated = _places(self.compartments, "compartment", eliminate or self.infected)
        network = dataclasses.replace(
            network,
            residents=find_residents(network, list(parameters), eliminated, [move.target for move in moves]),
            continuous=_places(self.compartments, "continuous compartment", continuous or ()),
        )
        _check_continuous(network, moves, eliminated if eliminate else ())
        self._definition = Definition(
            network=network,
            declared=declared,
            current={},
            moves=moves,
            eliminate=tuple(index for index in eliminated if index not in network.continuous),
            counts_declared=continuous is not None,
            observe=observe,
            free=tuple(free),
        )
        self.presets = {key: dict(values) for key, values in (presets or {}).items()}
        self.until = None if until is None else positive("until", until)
        self.time_unit, self.unit = time_unit.removesuffix("s"), unit
        self.name, self.description = name, description
        for key, each in declared.items():
            choose(f"domain of {key}", each.domain, DOMAINS)
            self._definition = self._definition.with_value(key, each.value)
        for preset in self.presets:
            self.with_preset(preset)

    @property
    def initial(self) -> dict[str, float]:
        return self._definition.initial

    @property
    def parameters(self) -> dict[str, Any]:  # with `float | Schedule`, a type checker would refuse all arithmetic
        """Each one's number or schedule."""
        return self._definition.parameters

    @property
    def flows(self) -> tuple[str, ...]:
        return self._definition.network.flow_names

    def replace(self, /, **values: object) -> "Model":
        """A new model with other parameters or initial values. A parameter may be given a schedule."""
        definition = self._definition
        for name, value in values.items():
            if name in definition.declared:
                definition = definition.with_value(name, value)
            else:
                definition = definition.with_part(known_key(definition, name), value)
        return redefined(self, definition)

    def with_preset(self, name: str) -> "Model":
        """A new model with a preset's values and time span."""
        values = dict(self.presets[choose("preset", respelled(name, self.presets), self.presets)])
        until = self.until if "until" in self._definition.declared else values.pop("until", self.until)
        model = self.replace(**values)
        model.until = None if until is None else positive("until", until)
        return model

    def with_campaigns(self, campaigns: Mapping[Time, float | str] | Iterable[tuple[float, float | str]]) -> "Model":
        """A new model with these campaigns and no others: times, each with a share or a parameter's name."""
        pairs = list(campaigns.items() if isinstance(campaigns, Mapping) else campaigns)
        if pairs and not self._definition.moves:
            raise InputError(f"{self.name} does not say what a campaign does. Give it, say, campaign={{'S': 'V'}}.")
        if len(pairs) > MOST_CAMPAIGNS:
            raise InputError(f"There are {len(pairs)} campaigns. Give at most {MOST_CAMPAIGNS}.")
        times = [within("A campaign's time", when, DOMAINS["non-negative"]) for when, _ in pairs]
        definition = self._definition
        shares: list[float | str] = []
        for _, share in pairs:
            if isinstance(share, str) and share.isidentifier():
                definition = _as_share(definition, share)
                shares.append(share)
            else:
                shares.append(within("A campaign's share", share, DOMAINS["fraction"]))
        return redefined(self, dataclasses.replace(definition, campaigns=tuple(zip(times, shares, strict=True))))

    def vector_field(self, t: Numbers, state: Overrides, parameters: Overrides | None = None) -> dict[str, Scalar]:
        """The ODE's right-hand side, from dict to dict. Campaigns are jumps, so they are no part of it."""
        for name in self.compartments:
            if name not in state:
                raise InputError(f"The state lacks {name!r}. Give every compartment: {', '.join(self.compartments)}.")
        values = overridden(self._definition, parameters, state)
        system, time = self._definition.system, jnp.asarray(t, float)
        current = system.state(values)
        slopes = system.network.slopes(current, system.rates(values, time)(time, current))
        return dict(zip(self.compartments, slopes, strict=True))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self._definition.current.items())
        return f"<Model {self.name}: {values}>"


# These two are the package's way in. As methods they would be public, and so promised to users for good.


def definition_of(model: Model) -> Definition:
    return model._definition


def redefined(model: Model, definition: Definition) -> Model:
    """A copy of the model, with this definition of the same compartments."""
    result = copy.copy(model)
    result._definition = definition
    return result


def _declared(given: object) -> Parameter:
    """The value is not checked here, but by `Definition.with_value`."""
    return given if isinstance(given, Parameter) else Parameter(cast(float | Schedule | str, given))


def _places(compartments: tuple[str, ...], kind: str, names: Sequence[str]) -> tuple[int, ...]:
    names = [names] if isinstance(names, str) and names in compartments else names
    return tuple(compartments.index(choose(kind, name, compartments)) for name in names)


def _move(
    compartments: tuple[str, ...], declared: Mapping[str, Parameter], source: str, rest: str | Sequence[str]
) -> Move:
    target, *factors = [rest] if isinstance(rest, str) else rest
    for factor in factors:
        if declared[choose("parameter", factor, declared)].domain != "fraction":
            raise InputError(f"{factor} scales a campaign's share. Declare it with domain='fraction'.")
    first, second = _places(compartments, "campaign compartment", [source, target])
    return Move(first, second, tuple(factors))


def _as_share(definition: Definition, name: str) -> Definition:
    """A parameter that is a campaign's share is a fraction, whatever it was declared to be."""
    choose("parameter for a campaign's share", name, definition.parameters)
    fraction = dataclasses.replace(definition.declared[name], domain="fraction")
    return definition.with_declared(name, fraction, definition.current[name])


def _check_continuous(network: Network, moves: Sequence[Move], eliminate: tuple[int, ...]) -> None:
    names, continuous = network.compartments, network.continuous
    for index in set(continuous) & set(eliminate):
        raise InputError(f"{names[index]} is continuous, so it never empties. Take it out of `eliminate`.")
    for source, target, _ in moves:
        if source in continuous and target not in continuous:
            raise InputError(
                f"A campaign moves part of the continuous {names[source]} to the count "
                f"{names[target]}. Make both continuous, or neither."
            )


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(f"{name!r} cannot be a name. Start with a letter, and use letters, digits and underscores.")
    if name in RESERVED:
        raise InputError(f"{name!r} is a reserved name. Choose one that is not among {', '.join(RESERVED)}.")


def _check_declared(initial: Mapping[str, object], parameters: Mapping[str, object]) -> None:
    if not isinstance(initial, Mapping) or not isinstance(parameters, Mapping):
        raise InputError("`initial` and `parameters` are dicts from name to value, such as {'S': 762, 'I': 1}.")
    if not 0 < len(initial) <= MOST_COMPARTMENTS or len(parameters) > MOST_PARAMETERS:
        raise InputError(
            f"The model has {len(initial)} compartments and {len(parameters)} parameters. "
            f"Give 1 to {MOST_COMPARTMENTS} compartments and at most {MOST_PARAMETERS} parameters."
        )
    for name in (*initial, *parameters):
        _check_name(name)
        if name in initial and name in parameters:
            raise InputError(f"{name!r} is both a compartment and a parameter. Rename one of them.")


def _check_flow_names(names: Sequence[str], initial: Mapping[str, object]) -> None:
    for name in names:
        if not isinstance(name, str) or name in initial or name in RESERVED:
            raise InputError(f"A flow is named {name!r}. Give it a text that is no compartment and is not reserved.")
