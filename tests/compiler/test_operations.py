"""The native kernel computes what JAX does, or else it refuses."""

import collections
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FAMILIES, FLOATS, TYPES, cases_of
from expressions import compiled, differences, likes_of
from jax import lax
from jax.extend.core import Primitive
from scipy import special
from scipy.integrate import solve_ivp

import jaxpolio as jp
from jaxpolio.compiler import flatten, machine
from jaxpolio.compiler.graph import INSTANCE, Graph, NamedCalls, Unsupported, reachable
from jaxpolio.core.values import network_of
from jaxpolio.engine.native import CALLS

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:The estimated error")]

SEEDS = range(2)  # one for each precision; raise it after a change to the kernel
# What a release of JAX may lack, with a function whose presence shows that it has it.
NEWER = {"log2": "log2", "one_minus_square": "one_minus_square", "polynomial": "polynomial"}
NEWER |= {"stack": "stack", "unstack": "unstack", "call_hi_primitive": "polynomial"}


@pytest.mark.parametrize("vectors", [1, pytest.param(0, id="unoptimised")])
def test_a_sample_of_random_expressions_agrees_with_jax(vectors):
    random, sample = np.random.default_rng(0), []
    for family, count in {"elementwise": 24, "moving": 1, "indexing": 4, "combining": 8, "control": 3}.items():
        cases = cases_of(family, 0)
        one_of_each = {cases[index].name.split(",")[0]: cases[index] for index in random.permutation(len(cases))}
        sample += list(one_of_each.values())[:count]
    assert not differences(sample, 0, "float32", vectors)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_random_expressions_of_every_operation_agree_with_jax(family, seed):
    vectors = 2 if family == "control" else 1  # a branch is written for several at once
    assert not differences(cases_of(family, seed), seed, FLOATS[seed % 2], vectors)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_so_do_they_without_optimisation(family):
    assert not differences(cases_of(family, 1), 1, "float64", vectors=0)


def flattened(function, *likes):
    graph = Graph(NamedCalls())
    with graph.strict_mode():
        return flatten.flatten(graph, jax.make_jaxpr(function)(*likes), [flatten.inputs_like(graph, x) for x in likes])


def test_the_random_expressions_hold_every_operation_option_and_type_that_is_accepted(monkeypatch):
    types, values, accepted = collections.defaultdict(set), collections.defaultdict(list), flatten._lookup_operation

    def noted(graph, equation):
        name, operation = equation.primitive.name, accepted(graph, equation)
        types[name].add((equation.invars if operation.by_operand else equation.outvars)[0].aval.dtype.name)
        for option, value in equation.params.items():
            values[name, option].append(value)
        return operation

    monkeypatch.setattr(flatten, "_lookup_operation", noted)
    for case in itertools.chain(*(cases_of(family, SEEDS[0]) for family in FAMILIES)):
        flattened(case.function, *likes_of(case))
    missing = []
    for name, operation in flatten.OPERATIONS.items():
        if name in NEWER and not hasattr(lax, NEWER[name]):
            continue
        missing += [(name, dtype) for dtype in operation.types if dtype not in types[name]]
        for option, listed in operation.options.items():
            # An option that this release of JAX lacks is as if it were not set.
            missing += [(name, option, x) for x in listed or () if x not in (values[name, option] or [None])]
    assert not missing
    assert set(flatten.TYPES) == set(TYPES)


def with_a_new_option(x):
    """`sin`, as a later release of JAX might have it."""
    later = Primitive("sin")
    later.def_abstract_eval(lambda like, **_: like)
    return later.bind(x, degrees=True)


def printing(x):
    lax.cond(x[0] < 0, lambda: jax.debug.print("{}", x), lambda: None)
    return x


REFUSED = {
    "float16": lambda x: x.astype(np.float16),
    "bfloat16": lambda x: x.astype(jnp.bfloat16),
    "complex128": lambda x: x.astype(complex),
    "int8": lambda x: x * np.ones(3, np.int8),
    "uint64": lambda x: lax.dynamic_slice(x, [x[0].astype(np.uint64)], [1]),
    "random": lambda x: x * jax.random.uniform(jax.random.key(0)),
    "another size": lambda x: lax.bitcast_convert_type(x, np.int32),
    "degrees = True": with_a_new_option,
    "accuracy": partial(lax.exp, accuracy=lax.Tolerance(rtol=1e-3)),
    "precision": lambda x: jnp.dot(x, x, precision="F32_F32_F32"),
    "update_jaxpr": lambda x: x.at[np.arange(2)].apply(jnp.sin),
    "mode": lambda x: x.at[np.arange(2)].get(mode="one_hot"),
    "branches_platforms|platform_index": lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    "debug": printing,
    "pure_callback": lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    "sort": jnp.sort,
    "5,000 rounds": lambda x: lax.fori_loop(0, 5000, lambda _, y: y * y, x),
    "more than 20,000": lambda x: lax.fori_loop(0, 900, lambda _, y: jnp.exp(y), x),
    "index that varies": lambda x: jnp.arange(300.0)[jnp.tile(x, 50).astype(int)],
    "matrix product": lambda x: jnp.full((101, 101), x[0]) @ jnp.full((101, 101), x[1]),
    "1,000,000 values": lambda x: x[0] * jnp.ones(10**6),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_no_test_has_compared_is_refused_by_name(reason):
    with pytest.raises(Unsupported, match=reason):
        flattened(REFUSED[reason], jax.ShapeDtypeStruct((3,), float))


def test_a_function_that_the_c_library_lacks_is_refused():
    with pytest.raises(Unsupported, match="has no sinh_of_nothing"):
        machine._address("sinh_of_nothing")


def whole_range(dtype):
    limits = np.finfo(dtype)
    sizes = np.geomspace(limits.tiny, limits.max / 2, 400, dtype=float)
    edges = np.log([float(limits.max), float(limits.tiny)])[:, None] * [1 - 1e-6, 1 + 1e-6, 0.9995]
    sizes = np.concatenate([sizes, np.linspace(0, 12, 481), 1 - 0.5 ** np.arange(1, 53), edges.ravel()])
    return np.concatenate([sizes, -sizes, [np.inf, -np.inf, np.nan]]).astype(dtype)


def on_members_and_times(function, points):
    """`function` of one number [result, point], as the kernel computes it and as its table of time's terms does."""
    run = compiled(lambda member, _, time: jnp.stack([function(member[0]), function(time[0])]), points.dtype.name, 1)
    column, one = points[:, None], np.ones((1, 1))
    members, times = run(column, one[0], one)[0], run(one, one[0], column)[:, 0]
    return np.split(members.T, 2)[0], np.split(times.T, 2)[1]


SAME_NAME = "exp expm1 exp2 log log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh arcsin arccos arctan"
ELEMENTARY = {
    **{name: (getattr(jnp, name), getattr(np, name)) for name in [*SAME_NAME.split(), "arcsinh", "arccosh", "arctanh"]},
    "arctan2": (lambda x: jnp.arctan2(x, -0.75), lambda x: np.arctan2(x, -0.75)),
    "hypot": (lambda x: jnp.hypot(x, 3), lambda x: np.hypot(x, 3)),
    "logaddexp": (lambda x: jnp.logaddexp(x, 2), lambda x: np.logaddexp(x, 2)),
    "softplus": (jax.nn.softplus, lambda x: np.logaddexp(x, 0)),
    "sigmoid": (jax.nn.sigmoid, special.expit),
    "erf": (jax.scipy.special.erf, special.erf),
    "erfc": (jax.scipy.special.erfc, special.erfc),
}


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_elementary_functions_are_good_to_rounding_over_the_whole_range(dtype):
    points, limits = whole_range(dtype), np.finfo(dtype)
    computed = on_members_and_times(lambda x: jnp.stack([ours(x) for ours, _ in ELEMENTARY.values()]), points)
    for place, (name, (_, exact)) in enumerate(ELEMENTARY.items()):
        with np.errstate(all="ignore"):
            right = exact(points.astype(float)).astype(dtype)
        ulps = 500 if name == "erfc" else 6  # SciPy's own error in the far tail
        for rows in computed:
            np.testing.assert_allclose(rows[place], right, rtol=ulps * limits.eps, atol=4 * limits.tiny, err_msg=name)


KNOTS, MATRIX = np.array([-2, 0, 0.5, 3, 7]), np.array([[1, 0, 2], [0, 0, 1], [0.5, 3, 0]])
EVERYDAY = [
    lambda x: jnp.interp(x, KNOTS, KNOTS**2),
    lambda x: jnp.interp(1.2, KNOTS, KNOTS * x),
    lambda x: jnp.mod(x, 0.75) + jnp.floor_divide(x, 0.75),
    lambda x: jnp.heaviside(x - 1, 0.5) * jnp.clip(x, 0.25, 2),
    lambda x: jnp.cumsum(x * KNOTS)[3] + jnp.cumprod(x + KNOTS)[2],
    lambda x: (x * KNOTS).at[np.array([1, 1, 9])].add(x * x)[1],
    lambda x: (x * KNOTS)[jnp.floor(x).astype(int)],
    lambda x: jnp.einsum("i,ij,j", x + KNOTS[:3], MATRIX, jnp.roll(x * KNOTS[2:], 1)),
    lambda x: jnp.max(jax.nn.softmax(x * KNOTS)) + jnp.std(x * KNOTS),
    lambda x: jnp.polyval(KNOTS, x) + jax.nn.relu(x) + jnp.abs(x) ** 1.5 + 2**x,
    lambda x: jnp.sum(x * KNOTS > 1) + jnp.mean(x > KNOTS) * x,
    lambda x: jnp.piecewise(x, [x < 0, x > 2], [jnp.sin, jnp.square, 1.0]),
    lambda x: lax.fori_loop(0, 3, lambda i, y: y * x + i, x),
    jax.scipy.stats.norm.cdf,
]


@pytest.mark.slow
def test_everyday_functions_and_their_derivatives_agree_with_jax():
    functions = [ours for ours, _ in ELEMENTARY.values()] + EVERYDAY

    def with_slopes(x):
        return jnp.stack(jax.jvp(lambda y: jnp.stack([f(y) for f in functions]), (x,), (jnp.ones_like(x),)))

    points = np.append(np.random.default_rng(0).normal(0, 2, 60), [0, 1, -1])
    right = jax.jit(jax.vmap(with_slopes))(points).reshape(len(points), -1).T
    for rows in on_members_and_times(with_slopes, points):
        np.testing.assert_allclose(rows, right, rtol=1e-11, atol=1e-14)


def grouped(force, infected=(1, 2, 3), susceptible=(99, 98, 97)):
    """Three groups of SI, with `force(I, N)` among them."""

    def flows(t, y, p):
        I, S = (jnp.stack([y[f"{name}{group}"] for group in range(3)]) for name in "IS")
        rates = p.transmission * force(I, S + I)
        return {f"infection{group}": jp.Infection(f"S{group}", f"I{group}", rates[group]) for group in range(3)}

    initial = {f"{name}{i}": row[i] for name, row in [("S", susceptible), ("I", infected)] for i in range(3)}
    return jp.Model(flows, initial, {"transmission": 0.004}, until=10)


def test_a_fill_value_reaches_simulations_and_ensembles():
    model = grouped(lambda I, _: jnp.take(I, np.arange(3) + 1, fill_value=0))
    right = solve_ivp(lambda t, I: 0.004 * np.append(I[1:], 0) * (100 - I), (0, 10), [1, 2, 3], rtol=1e-10).y[:, -1]
    alone, finals = jp.simulate(model), ["final_I0", "final_I1", "final_I2"]
    several = jp.ensemble(model, table={"transmission": [0.004] * 3}, outcomes=finals)
    assert (alone.to_dict()["kernel"], several.kernel) == ("native", "native")
    np.testing.assert_allclose(alone.states.iloc[-1, 3:], right, rtol=1e-5)
    np.testing.assert_allclose(several.members[finals], [right] * 3, rtol=1e-5)


APART = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]])


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
@pytest.mark.parametrize(
    ("force", "status"),
    [
        (lambda I, N: APART @ (I / N), "non-finite"),
        (lambda I, N: jnp.zeros(3) / N, "non-finite"),
        (lambda I, N: (1 - jnp.eye(3)[2]) * (I / N), "non-finite"),
        (lambda I, N: jnp.nan_to_num(APART @ (I / N), nan=5), "ok"),
        (lambda I, N: APART @ jnp.where(N > 0, I / N, 0), "ok"),
        (lambda I, N: APART @ ((N > 0) * (I / N)), "ok"),
    ],
)
def test_an_empty_group_gives_nan_exactly_where_jax_does(force, status):
    model = grouped(force, (1, 2, 0), (99, 98, 0))
    result = jp.simulate(model, scheme="euler", dt=5, every=5)
    right = jp.solve(model, times=[5], dt=5, scheme="euler").states
    assert (result.to_dict()["kernel"], result.status) == ("native", status)
    np.testing.assert_allclose(result.states.iloc[1], [right[name][0] for name in model.compartments], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:The derivatives change")
def test_the_kernels_agree_on_derivatives_through_a_models_zeros():
    model = grouped(lambda I, N: APART @ jnp.sqrt(I / N) + jnp.arctan(jnp.cumsum(I)))
    options = {"vary": {"transmission": "20%", "I0": "20%"}, "members": 5, "scheme": "euler", "dt": 2}
    native, xla = (
        jp.ensemble(model, outcomes=["final_I1"], derivatives=["final_I1"], kernel=kernel, **options).members
        for kernel in ("native", "xla")
    )
    np.testing.assert_allclose(native.iloc[:, :-1], xla.iloc[:, :-1], rtol=1e-11)


def test_a_unit_tangents_zeros_cost_nothing_inside_a_model():
    network, graph, like = network_of(jp.load_model("sir")), Graph(CALLS), jax.ShapeDtypeStruct((), float)
    names = list(jp.load_model("sir").parameters)

    def rates(values):
        return jnp.stack(network.rates(0.0, tuple(values[:3]), dict(zip(names, values[3:], strict=True))))

    inputs = [flatten.inputs_like(graph, like, INSTANCE) for _ in range(3 + len(names))]
    slopes = flatten.flatten(graph, jax.make_jaxpr(jax.jacfwd(rates))([like] * len(inputs)), inputs)
    products = [node for node in reachable(np.ravel(slopes)) if node.operation in ("mul", "div")]
    assert not any(argument.equals(0) for node in products for argument in node.arguments)
    assert sum(node.equals(0) for node in np.ravel(slopes)) > np.size(slopes) / 2


def test_a_sparse_matrix_stays_cheap_and_still_passes_on_what_is_not_finite():
    banded = np.eye(64) + 2 * np.eye(64, k=1)
    (product,) = flattened(lambda x: banded @ x, jax.ShapeDtypeStruct((64,), float))
    assert len(reachable(product)) < banded.size / 4
    small, points = banded[:5, :5], np.where(np.eye(5), np.inf, 1.5)
    run = compiled(lambda x, *_: jnp.stack([small @ x, jnp.sum(small * x, axis=1)]), "float64", 5)
    with np.errstate(invalid="ignore"):
        right = (small * points[:, None]).sum(axis=2)
    np.testing.assert_array_equal(run(points, np.ones(5), np.ones((1, 5)))[0], np.tile(right, 2))


def test_a_loop_waits_only_for_the_members_that_reach_it():
    def halvings(x):
        """It would never end for an infinite x."""
        return lax.while_loop(lambda carry: carry[0] > 1, lambda carry: (carry[0] / 2, carry[1] + 1), (x, 0.0))[1]

    run = compiled(lambda x, *_: lax.cond(jnp.isinf(x[0]), lambda _: -1.0, halvings, x[0]), "float64", 1)
    assert run(np.array([[8], [np.inf], [0.5]]), np.ones(1), np.ones((1, 1))).ravel().tolist() == [3, -1, 0]
