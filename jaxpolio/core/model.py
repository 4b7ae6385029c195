"""The model: flows, values and what they mean. Input is checked here, once."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxpolio.core.domains import DOMAINS, Parameter, within
from jaxpolio.core.errors import InputError, choose, number, positive, respelled
from jaxpolio.core.flows import Flow, Scalar, Values, trace_network
from jaxpolio.core.schedules import Schedule, parse_value
from jaxpolio.core.structure import find_residents
from jaxpolio.core.system import Move
from jaxpolio.core.values import domain_of, resolve, system_of, traced_values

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
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        infected: Sequence[str] = (),
        *,
        presets: Mapping[str, Mapping[str, Any]] | None = None,
        campaign: Mapping[str, str | tuple[str, ...]] | None = None,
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
        self._declared = {
            key: each if isinstance(each, Parameter) else Parameter(each)
            for key, each in {**parameters, **initial}.items()
        }
        self._network = trace_network(flows, self.compartments, list(parameters), self.infected)
        _check_flow_names(self._network.flow_names, initial)
        self._moves = tuple(self._move(source, target) for source, target in (campaign or {}).items())
        self._campaigns: tuple[tuple[float, float | str], ...] = ()
        self._current: dict[str, Any] = {}
        self._source: str | None = None  # the built-in name or file, for a study that repeats a run
        self._counts_declared = continuous is not None
        self._eliminate = self._places("compartment", eliminate or self.infected)
        self._network = dataclasses.replace(
            self._network,
            residents=find_residents(self._network, list(parameters), self._eliminate, [m.target for m in self._moves]),
            continuous=self._places("continuous compartment", continuous or ()),
        )
        self._check_continuous(self._eliminate if eliminate else ())
        self._eliminate = tuple(index for index in self._eliminate if index not in self._network.continuous)
        self._observe, self._free = observe, tuple(free)
        self.presets = {key: dict(values) for key, values in (presets or {}).items()}
        self.until = None if until is None else positive("until", until)
        self.time_unit, self.unit = time_unit.removesuffix("s"), unit
        self.name, self.description = name, description
        for key, declared in self._declared.items():
            choose(f"domain of {key}", declared.domain, DOMAINS)
            self._set(key, declared.value)
        for preset in self.presets:
            self.with_preset(preset)

    @property
    def initial(self) -> dict[str, float]:
        return {name: self._current[name] for name in self.compartments}

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self._current.items() if name not in self.compartments}

    @property
    def flows(self) -> tuple[str, ...]:
        return self._network.flow_names

    def replace(self, /, **values: Any) -> "Model":
        """A new model with other parameters or initial values. A parameter may be given a schedule."""
        model = self._copy()
        for name, value in values.items():
            model._set(name, value)
        return model

    def with_preset(self, name: str) -> "Model":
        """A new model with a preset's values and time span."""
        values = dict(self.presets[choose("preset", respelled(name, self.presets), self.presets)])
        until = self.until if "until" in self._declared else values.pop("until", self.until)
        model = self.replace(**values)
        model.until = None if until is None else positive("until", until)
        return model

    def with_campaigns(self, campaigns: Mapping[float, float | str] | Iterable[tuple[float, float | str]]) -> "Model":
        """A new model with these campaigns and no others: times, each with a share or a parameter's name."""
        pairs = list(campaigns.items() if isinstance(campaigns, Mapping) else campaigns)
        if pairs and not self._moves:
            raise InputError(f"{self.name} does not say what a campaign does. Give it, say, campaign={{'S': 'V'}}.")
        if len(pairs) > MOST_CAMPAIGNS:
            raise InputError(f"There are {len(pairs)} campaigns. Give at most {MOST_CAMPAIGNS}.")
        model = self._copy()
        times = [within("A campaign's time", when, DOMAINS["non-negative"]) for when, _ in pairs]
        model._campaigns = tuple(zip(times, (model._share(share) for _, share in pairs), strict=True))
        return model

    def vector_field(self, t: Scalar, state: Values, parameters: Values | None = None) -> dict[str, Scalar]:
        """The ODE's right-hand side, from dict to dict. Campaigns are jumps, so they are no part of it."""
        for name in self.compartments:
            if name not in state:
                raise InputError(f"The state lacks {name!r}. Give every compartment: {', '.join(self.compartments)}.")
        values = traced_values(self, parameters, state)
        system, time = system_of(self), jnp.asarray(t, float)
        current = system.initial(values)
        slopes = self._network.slopes(current, system.rates(values, time)(time, current))
        return dict(zip(self.compartments, slopes, strict=True))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self._current.items())
        return f"<Model {self.name}: {values}>"

    def _copy(self) -> "Model":
        model = copy.copy(self)
        model._current, model._declared = dict(self._current), dict(self._declared)
        return model

    def _places(self, kind: str, names: Sequence[str]) -> tuple[int, ...]:
        names = [names] if isinstance(names, str) and names in self.compartments else names
        return tuple(self.compartments.index(choose(kind, name, self.compartments)) for name in names)

    def _check_continuous(self, eliminate: tuple[int, ...]) -> None:
        continuous = self._network.continuous
        for index in set(continuous) & set(eliminate):
            raise InputError(
                f"{self.compartments[index]} is continuous, so it never empties. Take it out of `eliminate`."
            )
        for source, target, _ in self._moves:
            if source in continuous and target not in continuous:
                raise InputError(
                    f"A campaign moves part of the continuous {self.compartments[source]} to the count "
                    f"{self.compartments[target]}. Make both continuous, or neither."
                )

    def _move(self, source: str, rest: str | tuple[str, ...]) -> Move:
        target, *factors = [rest] if isinstance(rest, str) else rest
        for factor in factors:
            if self._declared[choose("parameter", factor, self._declared)].domain != "fraction":
                raise InputError(f"{factor} scales a campaign's share. Declare it with domain='fraction'.")
        first, second = (choose("campaign compartment", end, self.compartments) for end in (source, target))
        return Move(self.compartments.index(first), self.compartments.index(second), tuple(factors))

    def _share(self, share: float | str) -> float | str:
        if not (isinstance(share, str) and share.isidentifier()):
            return within("A campaign's share", share, DOMAINS["fraction"])
        choose("parameter for a campaign's share", share, self.parameters)
        self._declared[share] = dataclasses.replace(self._declared[share], domain="fraction")
        self._set(share, self._current[share])
        return share

    def _set(self, name: str, value: Any) -> None:
        if name not in self._declared:
            self._set_part(resolve(self, name), value)
            return
        if isinstance(value, jax.core.Tracer):
            raise InputError(f"{name} is traced. Under jit, vmap or grad, pass it in a dict to jp.solve or jp.r0.")
        self._current[name] = parsed = parse_value(name, value)
        if not isinstance(parsed, Schedule):
            within(name, parsed, domain_of(self, name))
        elif name in self.compartments:
            raise InputError(f"{name} is a compartment, so it cannot follow {parsed}. Give its initial value.")
        else:
            for index, part in enumerate(parsed.values):
                within(f"{name}.{index} in {parsed}", part, domain_of(self, f"{name}.{index}"))
            if parsed.kind == "seasonal":
                within(f"The peak of {name}", parsed.values[0] * (1 + parsed.values[1]), domain_of(self, name))

    def _set_part(self, key: str, value: Any) -> None:
        name, index = key.split(".")[0], int(key.split(".")[1])
        if name in self._declared:
            parts = list(self._current[name].values)
            parts[index] = number(key, value)
            self._set(name, dataclasses.replace(self._current[name], values=tuple(parts)))
        else:
            campaigns = list(self._campaigns)
            campaigns[index] = (campaigns[index][0], within(key, value, DOMAINS["fraction"]))
            self._campaigns = tuple(campaigns)


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(f"{name!r} cannot be a name. Start with a letter, and use letters, digits and underscores.")
    if name in RESERVED:
        raise InputError(f"{name!r} is a reserved name. Choose one that is not among {', '.join(RESERVED)}.")


def _check_declared(initial: Mapping[str, Any], parameters: Mapping[str, Any]) -> None:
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


def _check_flow_names(names: Sequence[str], initial: Mapping[str, Any]) -> None:
    for name in names:
        if not isinstance(name, str) or name in initial or name in RESERVED:
            raise InputError(f"A flow is named {name!r}. Give it a text that is no compartment and is not reserved.")
