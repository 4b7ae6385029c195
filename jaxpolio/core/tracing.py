"""One trial call of a flows function, to learn its network and to find mistakes before any run."""

import contextlib
import dataclasses
import inspect
import numbers
import re
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxpolio.core.flows import Flow, FlowsFunction, Infection, Link, Network, Share, Values, call_flows, link_rate
from jaxpolio.core.mixing import checking_matrix_axes
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.strata import CellArray, Strata
from jaxpolio.core.transport import Movement, Transport, transport_of
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.support.errors import InputError, listing, unknown_name

MOST_FLOWS = 2000
Shapes = Mapping[str, tuple[int, ...]]  # of the parameters
EXAMPLE = "{'recovery': jp.Flow('I', 'R', p.recovery)}"
AS_FLOWS = (
    "The flows function returns derivatives, such as dS/dt, but a model is written as flows. Return a dict with one "
    "for each term that moves people, with its rate per capita of the source. The term -recovery * I in dI/dt, with "
    f"+recovery * I in dR/dt, is {EXAMPLE}. The term -beta * S * I is jp.Infection('S', 'I', p.beta * y.I)."
)
SCHEDULE_IN_FLOWS = "A schedule is a parameter's value: put it in the model's `parameters`, and use it as p.NAME."
# Words in the error of Python or JAX, each with the mistake that usually causes it.
HINTS = {
    r"\bxor\b|for \^": "In Python a power is **, and not ^.",
    "'Schedule'": SCHEDULE_IN_FLOWS,
    r"__init__\(\) (missing|takes|got)": (
        "Write jp.Flow(source, target, rate), with None as the target of a death, or jp.Inflow(target, rate)."
    ),
    "'str'|scalar index|multiply sequence|'Names'": (
        "Take each compartment and parameter by its name, as in y.S and p.recovery. Unpacking y or p, or looping over "
        "it, gives only the names."
    ),
    "Tracer' object is not callable": "A product needs its *. A parameter is a number, even if it has a schedule.",
}


def trace_network(
    flows: FlowsFunction,
    strata: Strata,
    compartments: Sequence[str],
    shapes: Shapes,
    infected: Sequence[str],
    arrays: Mapping[str, CellArray],
) -> Network:
    """Call a flows function once on traced inputs, and return its network.

    `shapes` has each parameter's shape, and `arrays` the values that differ between cells. The usual mistakes in a
    flows function become errors that say how to mend them.
    """
    links: list[Link] = []
    transports: list[Transport] = []
    shares: dict[str, tuple[str, ...]] = {}

    def probe(time: Scalar, cells: Scalar, parameters: Values) -> None:
        ordered = {name: parameters[name] for name in shapes}
        with checking_matrix_axes(
            ordered, {name: each.axes[0] or 0 for name, each in arrays.items() if each.is_matrix}
        ):
            result = call_flows(flows, strata, time, dict.fromkeys(compartments, cells), ordered)
        _check_result(result)
        for name, flow in result.items():
            if isinstance(flow, Movement):
                transports.append(transport_of(name, flow, strata, compartments))
            else:
                links.append(_link_of(name, flow, strata, compartments, infected))
        shares.update({name: flow.of for name, flow in result.items() if isinstance(flow, Share)})

    def like(shape: tuple[int, ...]) -> np.ndarray | float:
        return np.broadcast_to(1.0, shape) if shape else 1.0

    _check_arguments(flows)
    ones = 1.0, like(strata.shape), {name: like(shape) for name, shape in shapes.items()}
    try:
        jax.eval_shape(probe, *ones)
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            "The flows function uses a Python `if`, `and`, `or`, `min` or `max` on a traced value"
            f"{_error_location(error, flows)}. Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum, or use "
            "a schedule for a change in time."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        # A function that was written for SciPy ends so, with a NumPy array of derivatives. Plain numbers show that.
        with contextlib.suppress(ArithmeticError, TypeError):
            _check_result(call_flows(flows, strata, ones[0], dict.fromkeys(compartments, ones[1]), ones[2]))  # type: ignore[arg-type]
        raise InputError(
            f"The flows function passes a traced value to `math`, NumPy or float(){_error_location(error, flows)}. "
            "Use jax.numpy in their place, such as jnp.exp."
        ) from error
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if hint := _hint(error, flows):
            raise InputError(f"The flows function fails{_error_location(error, flows)}. {hint}") from error
        if not strata or not any(word in str(error) for word in ("shape", "dimension")):
            raise
        known = listing(f"{name} has {shape}" for name, shape in shapes.items() if shape) or "no parameter is an array"
        raise InputError(
            f"The shapes in the flows function do not fit{_error_location(error, flows)}: {str(error).splitlines()[0]} "
            f"A compartment has {strata.shape_text}, and {known}. jp.mix and jp.total find an axis by its name."
        ) from error
    carriers = tuple(compartments.index(name) for name in infected)
    network = Network(flows, tuple(compartments), tuple(links), carriers, strata=strata, transports=tuple(transports))
    return dataclasses.replace(network, shares=_index_shares(shares, links))


def _argument_names(flows: FlowsFunction) -> list[str]:
    code = getattr(flows, "__code__", None)
    return list(code.co_varnames[: code.co_argcount]) if code else []


def _check_arguments(flows: FlowsFunction) -> None:
    if not callable(flows):
        raise InputError(f"flows is a {type(flows).__name__}. Give a function of (t, y, p) that returns {EXAMPLE}.")
    try:
        inspect.signature(flows).bind("t", "y", "p")
    except TypeError as error:
        raise InputError(
            f"The flows function takes {inspect.signature(flows)}. It must take (t, y, p): the time, the compartments "
            "as in y.S, and the parameters as in p.recovery."
        ) from error
    except ValueError:  # it has no signature to check
        return


def _hint(error: Exception, flows: FlowsFunction) -> str:
    """The remedy for an error in the flows function, if it is one of the usual mistakes."""
    names = _argument_names(flows)
    if {"t", "time"} & set(names[1:3]):
        return f"It takes ({', '.join(names)}), but the time comes first. Write (t, y, p)."
    return next((hint for words, hint in HINTS.items() if re.search(words, str(error))), "")


def _is_numeric(value: object) -> bool:
    return isinstance(value, numbers.Number | np.ndarray | jax.Array)


def _describe(value: object) -> str:
    """A value's kind in words, without the names of JAX's tracers, which stand in for numbers here."""
    if _is_numeric(value):
        return "an array" if np.ndim(value) else "a number"  # type: ignore[arg-type]
    return "None" if value is None else repr(value) if isinstance(value, str) else f"a {type(value).__name__}"


def _check_result(result: object) -> None:
    if isinstance(result, Mapping):
        items = list(result.values())
    else:
        items = list(result) if isinstance(result, list | tuple) else [result]
    if items and all(map(_is_numeric, items)):
        raise InputError(AS_FLOWS)
    if not isinstance(result, Mapping) or not 0 < len(result) <= MOST_FLOWS:
        found = f"{len(result):,} flows" if isinstance(result, Mapping) else _describe(result)
        raise InputError(
            f"The flows function returned {found}. Return a dict of 1 to {MOST_FLOWS} named flows, such as {EXAMPLE}."
        )


def _index_shares(
    named: Mapping[str, tuple[str, ...]], links: Sequence[Link]
) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """Each `Share` with the flows that it counts, by index. It must follow any share that it counts, to bar cycles."""
    names, shares = [link.name for link in links], []
    for name, counted in named.items():
        known = [each for each in names if each not in named or names.index(each) < names.index(name)]
        for other in counted:
            if not isinstance(other, str) or other not in known:
                error = unknown_name("flow", other, known)
                raise InputError(f"In share {name!r}: {error} It takes flows between compartments, and earlier shares.")
        if not 0 < len(counted) == len(set(counted)):
            raise InputError(f"Share {name!r} is of {list(counted)}. Name one flow or several, each once.")
        shares.append((names.index(name), tuple(map(names.index, counted))))
    return tuple(shares)


def _error_location(error: Exception, flows: FlowsFunction) -> str:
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


def _link_of(name: str, flow: object, strata: Strata, compartments: Sequence[str], infected: Sequence[str]) -> Link:
    """Check one of a user's flows, and return it without its rate."""
    if not isinstance(flow, Flow):
        raise InputError(f"Flow {name!r} is {_describe(flow)}. Make it a jp.Flow, jp.Infection or jp.Inflow.")
    if _is_numeric(flow.source) or _is_numeric(flow.target):
        raise InputError(
            f"An end of flow {name!r} is a number. Give the compartments' names in quotes, and then the rate, as in "
            "jp.Flow('I', 'R', p.recovery)."
        )
    source, target = (strata.cut(end)[0] if isinstance(end, str) else end for end in (flow.source, flow.target))
    for end in (source, target):
        if end is not None and (not isinstance(end, str) or end not in compartments):
            error = unknown_name("compartment", end, compartments)
            raise InputError(f"In flow {name!r}: {error} Or declare it in the model's `initial`.")
    aims = {frozenset(strata.cells(end).picks) for end in (flow.source, flow.target) if end and strata.cut(end)[1]}
    if len(aims) > 1 or (aims and source and not strata.cut(flow.source or "")[1]):
        raise InputError(
            f"Flow {name!r} goes from {flow.source} to {flow.target}, but people stay in their cell. Choose the "
            "cells at its source, and use jp.Ageing or jp.Migration to move between them."
        )
    if source == target:
        raise InputError(f"Flow {name!r} goes from {flow.source} to {flow.target}. Give it two different ends.")
    many = isinstance(flow.rate, list | tuple) or getattr(flow.rate, "shape", ()) != ()
    if isinstance(flow.rate, Schedule):
        raise InputError(f"The rate of flow {name!r} is {flow.rate}. {SCHEDULE_IN_FLOWS}")
    if flow.rate is None or isinstance(flow.rate, str) or callable(flow.rate) or (many and not strata):
        raise InputError(f"The rate of flow {name!r} is {_describe(flow.rate)}. Give one number, such as p.recovery.")
    if strata:
        link_rate(name, flow, strata, np.dtype(np.float32))
    if isinstance(flow, Infection) and infected and target not in infected:
        raise InputError(f"Infection {name!r} leads to {flow.target!r}. Add that compartment to `infected`.")
    first, second = (None if end is None else compartments.index(end) for end in (source, target))
    return Link(name, first, second, isinstance(flow, Infection))
