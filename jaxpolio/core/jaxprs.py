"""Looking through a traced function, with all that its calls, branches and loops hold."""

from collections.abc import Iterator

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


def inner_jaxprs(equation: JaxprEqn) -> list[ClosedJaxpr | Jaxpr]:
    return [each for each in jax.tree.leaves(list(equation.params.values())) if isinstance(each, ClosedJaxpr | Jaxpr)]


def with_inner_equations(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Itself, and those at any depth within it."""
    yield equation
    for inner in inner_jaxprs(equation):
        for each in getattr(inner, "jaxpr", inner).eqns:
            yield from with_inner_equations(each)
