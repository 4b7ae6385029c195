"""The arguments of `Model`, each checked and brought into its inner form."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxpolio.core.domains import Parameter
from jaxpolio.core.flows import Network
from jaxpolio.core.given import parsed_value
from jaxpolio.core.labelled import is_array
from jaxpolio.core.strata import Strata
from jaxpolio.core.system import Move
from jaxpolio.support.errors import InputError, choose

RESERVED = ("all", "r0", "status", "time", "reporting", "dispersion")
MOST_COMPARTMENTS, MOST_PARAMETERS = 200, 1000


def without_patches(
    initial: Mapping[str, object], parameters: Mapping[str, object], stratified: bool
) -> tuple[list[Mapping[str, object]], dict[str, object]]:
    tables = [initial, parameters]
    if not stratified or not all(isinstance(table, Mapping) for table in tables):
        return tables, {}
    patches = {name: value for table in tables for name, value in table.items() if "@" in str(name)}
    return [{name: value for name, value in table.items() if name not in patches} for table in tables], patches


def check_declared(initial: Mapping[str, object], parameters: Mapping[str, object]) -> None:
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


def check_flow_names(names: Sequence[str], initial: Mapping[str, object]) -> None:
    for name in names:
        if not isinstance(name, str) or name in initial or name in RESERVED:
            raise InputError(f"A flow is named {name!r}. Give it a text that is no compartment and is not reserved.")


def check_strata_names(strata: Strata, taken: Sequence[str]) -> None:
    for axis in strata.axes:
        _check_name(axis)
        if axis in taken:
            raise InputError(f"{axis!r} is a stratum, and also a compartment or a flow. Rename one of them.")
    for name in taken if strata else ():
        if "@" in name:
            raise InputError(f"A flow is named {name!r}. In a model with strata, @ chooses cells, so leave it out.")


def as_parameter(given: object) -> Parameter:
    """The value is not checked here, but by `Definition.with_value`."""
    return given if isinstance(given, Parameter) else Parameter(given)


def with_array(strata: Strata, name: str, declared: Parameter, is_compartment: bool) -> Parameter:
    """A table is read and matched once."""
    if not is_array(declared.value):
        return declared
    if not strata:
        raise InputError(f"{name} is {str(declared.value)[:40]}. Give a finite number, or give the model strata.")
    return dataclasses.replace(declared, value=parsed_value(strata, name, declared.value, declared, is_compartment))


def compartment_places(compartments: tuple[str, ...], kind: str, names: Sequence[str]) -> tuple[int, ...]:
    names = [names] if isinstance(names, str) and names in compartments else names
    return tuple(compartments.index(choose(kind, name, compartments)) for name in names)


def campaign_move(
    compartments: tuple[str, ...], declared: Mapping[str, Parameter], source: str, rest: str | Sequence[str]
) -> Move:
    target, *factors = [rest] if isinstance(rest, str) else rest
    for factor in factors:
        if declared[choose("parameter", factor, declared)].domain != "fraction":
            raise InputError(f"{factor} scales a campaign's share. Declare it with domain='fraction'.")
    first, second = compartment_places(compartments, "campaign compartment", [source, target])
    return Move(first, second, tuple(factors))


def check_continuous(network: Network, moves: Sequence[Move], eliminate: tuple[int, ...]) -> None:
    names, continuous = network.compartments, network.continuous
    for index in set(continuous) & set(eliminate):
        raise InputError(f"{names[index]} is continuous, so it never empties. Take it out of `eliminate`.")
    for source, target, _ in moves:
        if source in continuous and target not in continuous:
            raise InputError(
                f"A campaign moves part of the continuous {names[source]} to the count "
                f"{names[target]}. Make both continuous, or neither."
            )
