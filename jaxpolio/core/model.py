"""The `Model` class, and the checks of its arguments."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxpolio.core.campaigns import MOST_CAMPAIGNS, Move, Round
from jaxpolio.core.checks import transposition_warnings
from jaxpolio.core.definition import Definition
from jaxpolio.core.domains import DOMAINS, Parameter, check_in_domain
from jaxpolio.core.flows import FlowsFunction, Network, Overrides
from jaxpolio.core.keys import known_key, override_values
from jaxpolio.core.labelled import is_array, parse_declared_value
from jaxpolio.core.patches import FACTOR, Key, is_patch, widest_cells_first
from jaxpolio.core.schedules import Time
from jaxpolio.core.strata import CellArray, Strata, checked_strata
from jaxpolio.core.structure import find_residents
from jaxpolio.core.tracing import trace_network
from jaxpolio.numerics.arrays import Numbers, Scalar
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError, choose, match_name, positive, unknown_name

RESERVED = ("all", "r0", "status", "time", "reporting", "dispersion")
MOST_COMPARTMENTS, MOST_PARAMETERS = 200, 1000


class Model:
    """A transmission model, written once as flows between compartments.

    Args:
        flows: A pure JAX function `(t, y, p)` that returns a dict of named flows.
        initial: Each compartment's value at time 0: a number, or a `Parameter` that gives its meaning too.
        parameters: Each parameter's number, schedule or `Parameter`.
        infected: The compartments that carry the infection.
        strata: Groups such as ages and places: each one's name, with its labels. A compartment is then an array with
            an axis for each. A value may be one number for every cell, an array, a pandas table or a file's path.
            `NAME@LABEL` gives a number to some cells.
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
        flows: Callable[..., Mapping[str, object]],
        # Values are `object`, as that is what a type checker infers for a dict that mixes numbers and Parameters.
        initial: Mapping[str, object],
        parameters: Mapping[str, object] | None = None,
        infected: Sequence[str] = (),
        *,
        strata: Mapping[str, Iterable[object]] | None = None,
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
        (initial, parameters), patches = _split_patches(initial, parameters or {}, bool(strata))
        _check_declared(initial, parameters)
        groups = checked_strata(strata, len(initial))
        self.compartments = tuple(initial)
        infected = [infected] if isinstance(infected, str) else infected
        self.infected = tuple(dict.fromkeys(choose("infected compartment", each, initial) for each in infected))
        declared = {key: _as_parameter(each) for key, each in {**parameters, **initial}.items()}
        declared = {key: _read_array(groups, key, each, key in initial) for key, each in declared.items()}
        arrays = {key: each.value for key, each in declared.items() if isinstance(each.value, CellArray)}
        shapes = {key: arrays[key].numbers.shape if key in arrays else () for key in parameters}
        network = trace_network(cast(FlowsFunction, flows), groups, self.compartments, shapes, self.infected, arrays)
        _check_flow_names(network.flow_names, initial)
        _check_strata_names(groups, [*initial, *network.flow_names])
        if campaign and not isinstance(campaign, Mapping):
            raise InputError(f"campaign is {campaign!r}. Give a dict from source to target, such as {{'S': 'V'}}.")
        if presets and not isinstance(presets, Mapping):
            raise InputError(f"presets is {presets!r}. Give a dict of dicts, such as {{'mild': {{'recovery': 0.2}}}}.")
        moves = tuple(_campaign_move(self.compartments, declared, *ends) for ends in (campaign or {}).items())
        eliminated = _compartment_indices(self.compartments, "compartment", eliminate or self.infected)
        network = dataclasses.replace(
            network,
            residents=find_residents(network, shapes, eliminated, [move.target for move in moves]),
            continuous=_compartment_indices(self.compartments, "continuous compartment", continuous or ()),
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
            free=(free,) if isinstance(free, str) else tuple(free),
        )
        self.presets = {key: dict(values) for key, values in (presets or {}).items()}
        self.until = None if until is None else positive("until", until)
        self.time_unit, self.unit = (time_unit or "").removesuffix("s"), unit
        self.name, self.description = name, description
        for key, each in declared.items():
            choose(f"domain of {key}", each.domain, DOMAINS)
            self._definition = self._definition.with_value(key, each.value)
        self._definition = _replace_values(self._definition, patches)
        for preset in self.presets:
            self.with_preset(preset)
        warn(*transposition_warnings(self._definition.system))

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        """Each one's labels. A plain model has none."""
        return dict(zip(self._definition.strata.axes, self._definition.strata.labels, strict=True))

    @property
    def initial(self) -> dict[str, Any]:
        """Each compartment's number or, with strata, its array."""
        definition = self._definition
        if not definition.strata:
            return {name: definition.current[name] for name in self.compartments}
        return {name: definition.in_cells(name) * np.ones(definition.strata.shape) for name in self.compartments}

    @property
    def parameters(self) -> dict[str, Any]:  # with `float | Schedule`, a type checker would refuse all arithmetic
        """Each one's number, schedule or array. An array shows any schedule in it at its first value."""
        definition = self._definition
        return {
            name: definition.in_cells(name) if definition.differs_by_cell(name) else definition.current[name]
            for name in definition.parameter_names
        }

    @property
    def flows(self) -> tuple[str, ...]:
        return self._definition.network.flow_names

    def replace(self, /, **values: object) -> "Model":
        """A new model with other parameters or initial values. A parameter may be given a schedule.

        With strata, `replace(**{"I@Kano": 10})` gives that number to each of those cells.
        """
        return with_definition(self, _replace_values(self._definition, values))

    def with_preset(self, name: str) -> "Model":
        """A new model with a preset's values and time span."""
        values = dict(self.presets[choose("preset", match_name(name, self.presets), self.presets)])
        until = self.until if "until" in self._definition.declared else values.pop("until", self.until)
        model = self.replace(**values)
        model.until = None if until is None else positive("until", until)
        return model

    def with_campaigns(self, campaigns: Mapping[Time, float | str] | Iterable[tuple[float, float | str]]) -> "Model":
        """A new model with these campaigns and no others: times, each with a share or a parameter's name.

        With strata, a share such as "0.8@Kano@0-4" is aimed at those cells.
        """
        pairs = list(campaigns.items() if isinstance(campaigns, Mapping) else campaigns)
        for pair in (pair for pair in pairs if not isinstance(pair, Sized) or len(pair) != 2):
            raise InputError(f"A campaign is {pair!r}. Give each a time and a share, as in {{30: 0.8}}.")
        if len(pairs) > MOST_CAMPAIGNS:
            raise InputError(f"There are {len(pairs)} campaigns. Give at most {MOST_CAMPAIGNS}.")
        definition, rounds = self._definition, tuple(checked_round(self, *pair) for pair in pairs)
        for each in rounds:
            if isinstance(each.share, str):
                definition = declare_as_share(definition, each.share)
        return with_definition(self, dataclasses.replace(definition, campaigns=rounds, calendar=()))

    def vector_field(self, t: Numbers, state: Overrides, parameters: Overrides | None = None) -> dict[str, Scalar]:
        """The ODE's right-hand side, from dict to dict. Campaigns are jumps, so they are no part of it."""
        for name in self.compartments:
            if name not in state:
                raise InputError(f"The state lacks {name!r}. Give every compartment: {', '.join(self.compartments)}.")
        values = override_values(self._definition, parameters, state)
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


def with_definition(model: Model, definition: Definition) -> Model:
    """A copy of the model, with this definition of the same compartments."""
    result = copy.copy(model)
    result._definition = definition
    return result


def checked_round(model: Model, when: object, share: object) -> Round:
    """A campaign of this model, from a user's time and share. The share may choose cells, or name a parameter."""
    definition = definition_of(model)
    if not definition.moves:
        raise InputError(f"{model.name} does not say what a campaign does. Give it, say, campaign={{'S': 'V'}}.")
    time, aim = check_in_domain("A campaign's time", when, DOMAINS["non-negative"]), ""
    if isinstance(share, str) and "@" in share:
        if not definition.strata:
            raise InputError(f"The campaign's share {share} chooses cells, but {model.name} has no strata. Drop the @.")
        share, aim = definition.strata.cut(share)[0], definition.strata.aim(share)
    if isinstance(share, str) and share.isidentifier():
        return Round(time, share, aim)
    return Round(time, check_in_domain("A campaign's share", share, DOMAINS["fraction"]), aim)


def _replace_values(before: Definition, values: Mapping[str, object]) -> Definition:
    """The definition with these values, by name or key.

    Whole values are set first, since they wipe their patches, and a schedule is set before its parts.
    """
    definition, patches = before, {}
    for name, value in values.items():
        if name in definition.declared:
            definition = definition.with_value(name, value)
    for name, value in values.items():
        if name not in definition.declared and is_patch(name) and Key.of(name).part in ("", FACTOR):
            for each in definition.strata.expanded(name):
                patches[each if each in definition.current else known_key(definition, each)] = value
    for entry in widest_cells_first(definition.strata, definition.arrays, patches):
        definition = definition.with_patch(entry, patches[entry])
    for name, value in values.items():
        if name not in definition.declared and not (is_patch(name) and Key.of(name).part in ("", FACTOR)):
            definition = definition.with_part(known_key(definition, name), value)
    if definition.strata and (
        _parameter_shapes(definition) != _parameter_shapes(before) or definition.arrays != before.arrays
    ):
        network = definition.network
        trace_network(
            network.flows, network.strata, network.compartments, _parameter_shapes(definition), (), definition.arrays
        )
    return definition


def _parameter_shapes(definition: Definition) -> dict[str, tuple[int, ...]]:
    return {name: definition.in_cells(name).shape for name in definition.parameter_names}


def declare_as_share(definition: Definition, name: str) -> Definition:
    """The definition with this parameter declared a fraction, as a campaign's share must be."""
    if name not in definition.parameter_names:
        error = unknown_name("parameter for a campaign's share", name, definition.parameter_names)
        raise InputError(f"{error} Or make it a new one, with --set {name}=0.5.")
    fraction = dataclasses.replace(definition.declared[name], domain="fraction")
    return definition.with_declared(name, fraction)


def _split_patches(
    initial: Mapping[str, object], parameters: Mapping[str, object], stratified: bool
) -> tuple[list[Mapping[str, object]], dict[str, object]]:
    """`initial` and `parameters` without their entries for chosen cells, such as I@Kano; and those entries."""
    tables = [initial, parameters]
    if not stratified or not all(isinstance(table, Mapping) for table in tables):
        return tables, {}
    patches = {name: value for table in tables for name, value in table.items() if "@" in str(name)}
    return [{name: value for name, value in table.items() if name not in patches} for table in tables], patches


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


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(f"{name!r} cannot be a name. Start with a letter, and use letters, digits and underscores.")
    if name in RESERVED:
        raise InputError(f"{name!r} is a reserved name. Choose one that is not among {', '.join(RESERVED)}.")


def _check_flow_names(names: Sequence[str], initial: Mapping[str, object]) -> None:
    for name in names:
        if not isinstance(name, str) or name in initial or name in RESERVED:
            raise InputError(f"A flow is named {name!r}. Give it a text that is no compartment and is not reserved.")


def _check_strata_names(strata: Strata, taken: Sequence[str]) -> None:
    for axis in strata.axes:
        _check_name(axis)
        if axis in taken:
            raise InputError(f"{axis!r} is a stratum, and also a compartment or a flow. Rename one of them.")
    for name in taken if strata else ():
        if "@" in name:
            raise InputError(f"A flow is named {name!r}. In a model with strata, @ chooses cells, so leave it out.")


def _as_parameter(given: object) -> Parameter:
    """Wrap a bare value in a `Parameter`. The value is checked later, by `Definition.with_value`."""
    return given if isinstance(given, Parameter) else Parameter(given)


def _read_array(strata: Strata, name: str, declared: Parameter, is_compartment: bool) -> Parameter:
    """The declaration with any table or array as a `CellArray`, so that it is read and matched only once."""
    if not is_array(declared.value):
        return declared
    if not strata:
        raise InputError(f"{name} is {str(declared.value)[:40]}. Give a finite number, or give the model strata.")
    return dataclasses.replace(
        declared, value=parse_declared_value(strata, name, declared.value, declared, is_compartment)
    )


def _compartment_indices(compartments: tuple[str, ...], kind: str, names: Sequence[str]) -> tuple[int, ...]:
    names = [names] if isinstance(names, str) and names in compartments else names
    return tuple(compartments.index(choose(kind, name, compartments)) for name in names)


def _campaign_move(
    compartments: tuple[str, ...], declared: Mapping[str, Parameter], source: str, rest: str | Sequence[str]
) -> Move:
    """Parse one entry of `Model`'s `campaign`. `rest` is the target, alone or followed by parameters' names."""
    target, *factors = [rest] if isinstance(rest, str) else rest
    for factor in factors:
        if declared[choose("parameter", factor, declared)].domain != "fraction":
            raise InputError(f"{factor} scales a campaign's share. Declare it with domain='fraction'.")
    first, second = _compartment_indices(compartments, "campaign compartment", [source, target])
    return Move(first, second, tuple(factors))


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
