"""Flows, and the network of compartments that a model's flows function describes."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpolio.core.numeric import Numbers, Scalar
from jaxpolio.support.errors import InputError, unknown

State = tuple[Scalar, ...]  # one scalar a compartment, in the network's order
Values = Mapping[str, Scalar]
# A user's Numbers by name. They are `object`, as a type checker infers that for a dict that mixes floats and arrays.
Overrides = Mapping[str, object]

MOST_FLOWS = 2000


@dataclasses.dataclass(frozen=True)
class Flow:
    """People move from `source` to `target` at `rate` per capita of the source. With no target they leave."""

    source: str | None
    target: str | None
    rate: Numbers


class Infection(Flow):
    """A flow that counts as new infections, for R0 and for incidence. `rate` is the force of infection."""


class Inflow(Flow):
    """People enter `target` from outside, `rate` of them in a unit of time."""

    def __init__(self, target: str, rate: Numbers) -> None:
        super().__init__(None, target, rate)


class Link(NamedTuple):
    """A flow without its rate. Its ends are compartment indices, or None for the world outside."""

    name: str
    source: int | None
    target: int | None
    infection: bool


class Names:
    """The `y` and `p` of a flows function: values by attribute or by key, with a clear error for a wrong name."""

    def __init__(self, kind: str, values: Values) -> None:
        self._kind = kind
        self._values = values

    def __getitem__(self, name: str) -> Scalar:
        if name not in self._values:
            where = "initial" if self._kind == "compartment" else "parameters"
            error = unknown(self._kind, name, self._values)
            raise InputError(f"In the flows function: {error} Or declare it in the model's `{where}`.")
        return self._values[name]

    def __getattr__(self, name: str) -> Scalar:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)


FlowsFunction = Callable[[Scalar, Names, Names], Mapping[str, Flow]]  # of the time, the state and the parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """What stays the same when a model's values change. Compiled code is cached by its identity."""

    flows: FlowsFunction
    compartments: tuple[str, ...]
    links: tuple[Link, ...]
    infected: tuple[int, ...]
    residents: tuple[int, ...] = ()  # the infected compartments of a live vaccine's virus
    continuous: tuple[int, ...] = ()  # the compartments that are no counts

    @property
    def invaders(self) -> tuple[int, ...]:
        """The compartments of the infection that R0 is about."""
        return tuple(index for index in self.infected if index not in self.residents)

    @property
    def flow_names(self) -> tuple[str, ...]:
        return tuple(link.name for link in self.links)

    def rates(self, time: Scalar, state: State, parameters: Values) -> State:
        """Each link's rate: per capita where it has a source, absolute where it has none."""
        # Traced, the model's own arithmetic stays one call, in which the native kernel takes no liberty with a zero.
        traced = any(isinstance(value, jax.core.Tracer) for value in (time, *state, *parameters.values()))
        function = _traced_rates if traced else model_rates
        return function(self, tuple(parameters), time, tuple(state), tuple(parameters.values()))

    def fluxes(self, state: State, rates: State) -> State:
        """People moving along each link in a unit of time."""
        pairs = zip(self.links, rates, strict=True)
        return tuple(rate if link.source is None else rate * state[link.source] for link, rate in pairs)

    def gains(self, fluxes: State) -> State:
        return self._summed([(link.target, flux) for link, flux in zip(self.links, fluxes, strict=True)])

    def losses(self, rates: State, infection: tuple[bool, ...] = (False, True)) -> State:
        """Each compartment's total rate of loss per capita, by the flows that are infections, are not, or both."""
        pairs = zip(self.links, rates, strict=True)
        return self._summed([(link.source, rate) for link, rate in pairs if link.infection in infection])

    def _summed(self, terms: Sequence[tuple[int | None, Scalar]]) -> State:
        """For each compartment, the sum of the terms that bear its index."""
        indices = range(len(self.compartments))
        return tuple(add([term for place, term in terms if place == index]) for index in indices)

    def slopes(self, state: State, rates: State) -> State:
        # Infection comes apart and last. The other rates are mostly constant, so their sum leaves the time loop.
        gains = self.gains(self.fluxes(state, rates))
        losses = self.losses(rates, infection=(False,))
        slopes = [gain - loss * value for value, gain, loss in zip(state, gains, losses, strict=True)]
        forces = self.losses(rates, infection=(True,))
        infectable = {link.source for link in self.links if link.infection}
        return tuple(slope - forces[i] * state[i] if i in infectable else slope for i, slope in enumerate(slopes))


def model_rates(network: Network, names: tuple[str, ...], time: Scalar, state: State, values: State) -> State:
    """The native kernel knows this function by its name."""
    compartments = dict(zip(network.compartments, state, strict=True))
    parameters = dict(zip(names, values, strict=True))
    flows = _call(network.flows, time, compartments, parameters)
    return tuple(jnp.asarray(flows[link.name].rate, jnp.result_type(*state)) for link in network.links)


_traced_rates = jax.jit(model_rates, static_argnums=(0, 1))


def add(terms: Sequence[Scalar]) -> Scalar:
    """A sum with no leading zero, which a compiler may not drop."""
    return sum(terms[1:], terms[0]) if terms else 0.0  # type: ignore[return-value]  # a plain 0 is never traced


def trace_network(
    flows: FlowsFunction, compartments: Sequence[str], parameters: Sequence[str], infected: Sequence[str]
) -> Network:
    """Call `flows` once on traced values, to learn its links and to find mistakes before any run."""
    links: list[Link] = []

    def probe(value: Scalar) -> None:
        result = _call(flows, value, dict.fromkeys(compartments, value), dict.fromkeys(parameters, value))
        if not isinstance(result, Mapping) or not 0 < len(result) <= MOST_FLOWS:
            raise InputError(
                f"The flows function returned {type(result).__name__} {str(result)[:40]}. Return a dict of 1 to "
                f"{MOST_FLOWS} named flows, such as {{'recovery': jp.Flow('I', 'R', p.recovery)}}."
            )
        links.extend(_link(name, flow, compartments, infected) for name, flow in result.items())

    try:
        jax.eval_shape(probe, 1.0)
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"The flows function uses a Python `if`, `and`, `or`, `min` or `max` on a traced value{_line(error, flows)}"
            ". Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum, or use a schedule for a change in time."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"The flows function passes a traced value to `math`, NumPy or float(){_line(error, flows)}. "
            "Use jax.numpy in their place, such as jnp.exp."
        ) from error
    return Network(flows, tuple(compartments), tuple(links), tuple(compartments.index(name) for name in infected))


def _call(flows: FlowsFunction, time: Scalar, state: Values, parameters: Values) -> Mapping[str, Flow]:
    return flows(time, Names("compartment", state), Names("parameter", parameters))


def _line(error: Exception, flows: FlowsFunction) -> str:
    """The last place in the flows function's own file that the error passed through, if there is one."""
    code = getattr(flows, "__code__", None)
    file = getattr(code, "co_filename", None)
    found = ""
    frame = error.__traceback__
    while frame:
        if frame.tb_frame.f_code.co_filename == file:
            found = f" ({file}, line {frame.tb_lineno})"
        frame = frame.tb_next
    return found


def _link(name: str, flow: object, compartments: Sequence[str], infected: Sequence[str]) -> Link:
    if not isinstance(flow, Flow):
        raise InputError(f"Flow {name!r} is a {type(flow).__name__}. Make it a jp.Flow, jp.Infection or jp.Inflow.")
    for end in (flow.source, flow.target):
        if end is not None and (not isinstance(end, str) or end not in compartments):
            error = unknown("compartment", end, compartments)
            raise InputError(f"In flow {name!r}: {error} Or declare it in the model's `initial`.")
    if flow.source == flow.target:
        raise InputError(f"Flow {name!r} goes from {flow.source} to {flow.target}. Give it two different ends.")
    if flow.rate is None or isinstance(flow.rate, str | list | tuple) or getattr(flow.rate, "shape", ()) != ():
        raise InputError(f"Flow {name!r} has the rate {flow.rate!r}. Give one number, such as p.recovery.")
    if isinstance(flow, Infection) and infected and flow.target not in infected:
        raise InputError(f"Infection {name!r} leads to {flow.target!r}. Add that compartment to `infected`.")
    source, target = (None if end is None else compartments.index(end) for end in (flow.source, flow.target))
    return Link(name, source, target, isinstance(flow, Infection))
