"""The interpreter computes what JAX does, or else it gives up."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FAMILIES, cases_of
from expressions import likes_of
from jax import lax
from jax.extend.core import subjaxprs

import jaxpolio as jp
from jaxpolio.analysis.reproduction import r0_of
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.interpreter import RULES, interpret
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine import elementwise

pytestmark = pytest.mark.usefixtures("x64")
INSTANCES = 5


def operations(jaxpr):
    return {each.primitive.name for each in jaxpr.eqns}.union(*map(operations, subjaxprs(jaxpr)))


def operand(random, like):
    """Some are shared by all instances."""
    shape = (*like.shape, random.choice([1, INSTANCES, INSTANCES]))
    if like.dtype.kind == "f":
        return random.normal(0.5, 1, shape).astype(like.dtype)
    return random.integers(-2 * (like.dtype.kind == "i"), 2 if like.dtype == bool else 4, shape).astype(like.dtype)


def compared(cases, random):
    """The operations of those that it could run."""
    seen = set()
    for case in cases:
        traced = jax.make_jaxpr(case.function)(*likes_of(case))
        operands = [operand(random, like) for like in likes_of(case)]
        try:
            results = interpret(traced, operands)
        except Unsupported:
            continue
        for instance in (0, INSTANCES - 1):
            right = jax.tree.leaves(jax.jit(case.function)(*(x[..., instance % x.shape[-1]] for x in operands)))
            for ours, theirs in zip(results, right, strict=True):
                assert (ours.dtype, ours.shape[:-1]) == (theirs.dtype, theirs.shape), case.name
                slack = 1e-5 if re.search(r"\bf32", str(traced)) else 1e-12
                np.testing.assert_allclose(
                    ours[..., instance % ours.shape[-1]], theirs, slack, slack, err_msg=case.name
                )
        seen |= operations(traced.jaxpr)
    return seen


def test_a_sample_of_operations_agrees_with_jax():
    random = np.random.default_rng(0)
    cases = [case for family in FAMILIES for case in cases_of(family, 0)]
    assert len(compared([cases[place] for place in random.choice(len(cases), 60, replace=False)], random)) > 20


@pytest.mark.slow
def test_every_rule_agrees_with_jax():
    seen = compared([case for family in FAMILIES for case in cases_of(family, 0)], np.random.default_rng(1))
    assert set(RULES) - seen <= {name for name in ("stack", "unstack") if not hasattr(lax, name)}


def test_each_instance_has_its_own_branch_and_its_own_rounds():
    def doublings(x):
        """The loop would never end for a number that is not positive."""
        count = lambda: lax.while_loop(lambda c: c[0] < 100, lambda c: (2 * c[0], c[1] + 1), (x, 0))[1]  # noqa: E731
        return lax.cond(x > 0, count, lambda: -1)

    (found,) = interpret(jax.make_jaxpr(doublings)(1.0), [np.array([1.0, -3, 30, 0, 200])])
    assert found.tolist() == [7, -1, 2, -1, 0]


@pytest.mark.parametrize("function", [jnp.multiply, lambda a, b: a / (1 / b), lambda a, b: a[None] @ b[None]])
def test_it_leaves_zero_times_infinity_to_the_compiler(function):
    with pytest.raises(Unsupported, match="a zero meets"):
        interpret(jax.make_jaxpr(function)(1.0, 1.0), [np.array([1.0, 0]), np.array([np.inf])])


def test_an_infinite_derivative_spoils_no_other():
    def flows(t, y, p):
        return {
            "infection": jp.Infection("S", "I", p.transmission * y.I / 100),
            "recovery": jp.Flow("I", None, 0.5 + jnp.sqrt(p.treatment)),
        }

    found = jp.analyze(jp.Model(flows, {"S": 99, "I": 1}, {"transmission": 2, "treatment": 0}, ["I"]))
    assert found.r0 == pytest.approx(4)
    assert found.sensitivity.loc["transmission", "derivative"] == pytest.approx(2)


def test_members_run_in_tiles_with_the_results_of_the_compiled_function(monkeypatch):
    monkeypatch.setattr(elementwise, "MOST_ENTRIES", 100)
    model = jp.load_model("seiv")
    values = values_of(model) | {"transmission": np.linspace(0.1, 3, 37)}
    ours, theirs = (run(r0_of, system_of(model), values) for run in (elementwise.uncompiled, elementwise.elementwise))
    assert 1 < elementwise._trace_function(r0_of, system_of(model), tuple(values))[2] < 37
    np.testing.assert_allclose(ours["r0"], theirs["r0"], rtol=1e-13)
