"""Flows, and the network of compartments that a model's flows function describes."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.labelled import cell_array
from jaxpolio.core.mixing import within_strata
from jaxpolio.core.strata import Strata
from jaxpolio.core.transport import Movement, Transport, arrival_flux, departure_rate, transport_rate
from jaxpolio.numerics.arrays import Numbers, Scalar, sum_terms
from jaxpolio.numerics.transforms import bounded_jit
from jaxpolio.support.errors import InputError, unknown_name
from jaxpolio.support.pickling import picklable

State = tuple[Scalar, ...]  # for each compartment in the network's order: a scalar or, with strata, an array
Values = Mapping[str, Scalar]
# A user's Numbers by name. They are `object`, as a type checker infers that for a dict that mixes floats and arrays.
Overrides = Mapping[str, object]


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


class Share(Flow):
    """Of those who move along the flow `of`, or along several, this `share` are also counted into `target`.

    That is a tally, from which an ordinary flow can let them out after a delay. In a stochastic run they are drawn
    from the very people who moved.
    """

    of: tuple[str, ...]

    def __init__(self, of: str | Sequence[str], target: str, share: Numbers) -> None:
        super().__init__(None, target, share)
        object.__setattr__(self, "of", tuple(of) if isinstance(of, list | tuple) else (of,))


class Link(NamedTuple):
    """A flow without its rate. Its ends are compartment indices, or None for the world outside."""

    name: str
    source: int | None
    target: int | None
    infection: bool


class Names:
    """The `y` and `p` of a flows function: values by attribute or by key, with a clear error for a wrong name."""

    def __init__(self, kind: str, values: Values, strata: Strata) -> None:
        self._kind = kind
        self._values = values
        self._strata = strata

    def __getitem__(self, name: str) -> Scalar:
        head, aim = self._strata.cut(name)
        if aim and self._kind == "compartment":
            return self._strata.summed(self[head], self._strata.cells(name))
        if name not in self._values:
            where = "initial" if self._kind == "compartment" else "parameters"
            error = unknown_name(self._kind, name, self._values)
            raise InputError(f"In the flows function: {error} Or declare it in the model's `{where}`.")
        return self._values[name]

    def __getattr__(self, name: str) -> Scalar:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)


FlowsFunction = Callable[[Scalar, Names, Names], Mapping[str, Flow | Movement]]  # of time, state and parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A model's compartments and flows, with none of its values. Compiled code is cached by its identity.

    Rates and fluxes have an item for each link, and then one for each transport.
    """

    flows: FlowsFunction
    compartments: tuple[str, ...]
    links: tuple[Link, ...]
    infected: tuple[int, ...]
    residents: tuple[int, ...] = ()  # the infected compartments of a live vaccine's virus
    continuous: tuple[int, ...] = ()  # the compartments that are no counts
    strata: Strata = dataclasses.field(default_factory=Strata)
    transports: tuple[Transport, ...] = ()
    shares: tuple[tuple[int, tuple[int, ...]], ...] = ()  # the links that count a share of others, each with those

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"flows": picklable(self.flows)}

    @property
    def cells(self) -> int:
        """The number of cells in all compartments together."""
        return len(self.compartments) * self.strata.size

    @property
    def invaders(self) -> tuple[int, ...]:
        """The compartments of the infection that R0 is about."""
        return tuple(index for index in self.infected if index not in self.residents)

    @property
    def infections(self) -> list[str]:
        """The names of the flows that count as new infections."""
        return [link.name for link in self.links if link.infection]

    @property
    def reservoirs(self) -> list[str]:
        """The names of the continuous compartments that hold the infection, such as virus in water."""
        return [self.compartments[index] for index in self.continuous if index in self.invaders]

    @property
    def flow_names(self) -> tuple[str, ...]:
        return (*(link.name for link in self.links), *(each.name for each in self.transports))

    def rates(self, time: Scalar, state: State, parameters: Values) -> State:
        """Each link's rate: per capita where it has a source, absolute where it has none."""
        # Traced, the model's own arithmetic stays one call, in which the native kernel takes no liberty with a zero.
        traced = any(isinstance(value, jax.core.Tracer) for value in (time, *state, *parameters.values()))
        function = _traced_rates if traced else model_rates
        return function(self, tuple(parameters), time, tuple(state), tuple(parameters.values()))

    def fluxes(self, state: State, rates: State) -> State:
        """The number of people who move along each flow in a unit of time."""
        pairs = zip(self.links, rates, strict=False)
        local = (rate if link.source is None else rate * state[link.source] for link, rate in pairs)
        movers = [sum_terms([state[index] for index in each.compartments]) for each in self.transports]
        return (*local, *(rate * people for rate, people in zip(self.departures(rates), movers, strict=True)))

    def flux_of(self, links: Sequence[int], state: State, rates: Sequence[Scalar]) -> Scalar:
        """People moving along these links together, in a unit of time."""
        sources = [(rates[index], self.links[index].source) for index in links]
        return sum_terms([rate if source is None else rate * state[source] for rate, source in sources])

    def transport_rates(self, rates: State) -> list[tuple[Transport, Scalar]]:
        """Each transport, with its item of `rates`."""
        return list(zip(self.transports, rates[len(self.links) :], strict=True))

    def departures(self, rates: State) -> State:
        """Each transport's rate of leaving a cell, per capita."""
        return tuple(departure_rate(each, self.strata, rate) for each, rate in self.transport_rates(rates))

    def arrivals(self, state: State, rates: State) -> list[tuple[int, Scalar]]:
        """The people who arrive from other cells in a unit of time, each after their compartment's index."""
        return [
            (i, arrival_flux(each, rate, state[i]))
            for each, rate in self.transport_rates(rates)
            for i in each.compartments
        ]

    def gains(self, fluxes: State, arrivals: Sequence[tuple[int, Scalar]] = ()) -> State:
        """Each compartment's total inflow, from the links' `fluxes` and the transports' `arrivals`."""
        return self._sum_by_compartment(
            [*((link.target, flux) for link, flux in zip(self.links, fluxes, strict=False)), *arrivals]
        )

    def losses(self, rates: State, infection: tuple[bool, ...] = (False, True)) -> State:
        """Each compartment's total rate of loss per capita, by the flows that are infections, are not, or both."""
        terms = [
            (link.source, rate) for link, rate in zip(self.links, rates, strict=False) if link.infection in infection
        ]
        if False in infection:
            pairs = zip(self.transports, self.departures(rates), strict=True)
            terms += [(index, rate) for each, rate in pairs for index in each.compartments]
        return self._sum_by_compartment(terms)

    def _sum_by_compartment(self, terms: Sequence[tuple[int | None, Scalar]]) -> State:
        """For each compartment, the sum of the terms that bear its index."""
        indices = range(len(self.compartments))
        return tuple(sum_terms([term for place, term in terms if place == index]) for index in indices)

    def slopes(self, state: State, rates: State) -> State:
        """The ODE's right-hand side: each compartment's derivative in time, at these rates."""
        # Infection comes apart and last. The other rates are mostly constant, so their sum leaves the time loop.
        gains = self.gains(self.fluxes(state, rates), self.arrivals(state, rates))
        losses = self.losses(rates, infection=(False,))
        slopes = [gain - loss * value for value, gain, loss in zip(state, gains, losses, strict=True)]
        forces = self.losses(rates, infection=(True,))
        infectable = {link.source for link in self.links if link.infection}
        return tuple(slope - forces[i] * state[i] if i in infectable else slope for i, slope in enumerate(slopes))


def model_rates(network: Network, names: tuple[str, ...], time: Scalar, state: State, values: State) -> State:
    """Call the flows function with the parameters `names` at `values`, and return every flow's rate.

    The native kernel knows this function by its name.
    """
    compartments = dict(zip(network.compartments, state, strict=True))
    parameters = dict(zip(names, values, strict=True))
    flows: Mapping[str, Any] = call_flows(network.flows, network.strata, time, compartments, parameters)
    strata, dtype = network.strata, jnp.result_type(*state)
    rates = [link_rate(link.name, flows[link.name], strata, dtype) for link in network.links]
    for index, counted in network.shares:  # to the ODE, each is an inflow
        rates[index] *= network.flux_of(counted, state, rates)
    return (
        *rates,
        *(transport_rate(each, strata, flows[each.name].rates, dtype) for each in network.transports),
    )


def call_flows(
    flows: FlowsFunction, strata: Strata, time: Scalar, state: Values, parameters: Values
) -> Mapping[str, Flow | Movement]:
    """Call a user's flows function, with the state and the parameters as its `y` and `p`."""
    with within_strata(strata):
        return flows(time, Names("compartment", state, strata), Names("parameter", parameters, strata))


def link_rate(name: str, flow: Flow, strata: Strata, dtype: np.dtype) -> Scalar:
    """A flow's rate in a compartment's shape. It is 0 outside the cells that its ends choose, as in S@0-4."""
    if not strata:
        return jnp.asarray(flow.rate, dtype)
    labelled = hasattr(flow.rate, "iloc") or isinstance(flow.rate, dict)
    rate = jnp.asarray(cell_array(strata, f"The rate of {name!r}", flow.rate).numbers if labelled else flow.rate, dtype)
    pairs = zip(rate.shape[::-1], strata.shape[::-1], strict=False)
    if rate.ndim > len(strata.axes) or any(own not in (1, size) for own, size in pairs):
        raise InputError(
            f"The rate of {name!r} has the shape {rate.shape}, but a compartment has {strata.shape_text}. Give one "
            f"that broadcasts. A parameter does if it has labels, or jp.Parameter(..., along={strata.axes[0]!r})."
        )
    for end in (flow.source, flow.target):
        if end and strata.cut(end)[1]:
            rate = jnp.where(strata.mask(strata.cells(end)), rate, 0)
    return jnp.broadcast_to(rate, strata.shape)


_traced_rates = bounded_jit(2)(model_rates)


def unflatten_state(network: Network, cells: jax.Array) -> State:
    """The state, from one row with every cell of the first compartment, then of the second, and so on."""
    return tuple(cells.reshape(-1, *network.strata.shape))
