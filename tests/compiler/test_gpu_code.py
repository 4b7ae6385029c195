"""The code for a GPU: what it computes when a host runs it, and what NVIDIA's assembler and XLA make of it."""

import functools
import re

import assembler
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import FAMILIES, FLOATS, cases_of
from emulator import emulated_gpu, on_host
from expressions import compiled, differences
from jax.extend.mlir import ir

import jaxpolio as jp
from jaxpolio.compiler import gpu_loop, ptx
from jaxpolio.compiler.arrays import MIN_LOOPED_MATRIX
from jaxpolio.compiler.graph import Unsupported
from jaxpolio.compiler.ptx import DEVICE_LIBRARY, TARGET

pytestmark = pytest.mark.usefixtures("x64")
needs_cuda_tools = pytest.mark.skipif(not ptx.libdevice(), reason="NVIDIA has no compiler for this system")


def assert_assembles(launched, architectures=("sm_80",)):
    assert launched
    for thread in set(launched):
        text = ptx.ptx_of(thread).text
        assert (text.count(".entry"), ".extern" in text) == (1, False)
        for architecture in architectures:
            assert assembler.assembled(text, architecture).registers


@pytest.mark.slow
@needs_cuda_tools
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("family", FAMILIES)
def test_random_expressions_of_every_operation_agree_with_jax_and_assemble(family, dtype):
    with emulated_gpu(functools.partial(on_host, flushed=True)) as launched:  # as JAX's reference is
        assert not differences(cases_of(family, 0), FLOATS.index(dtype), dtype, "gpu")
    assert_assembles(launched)


@needs_cuda_tools
@pytest.mark.parametrize("dtype", FLOATS)
def test_what_a_gpu_has_no_exact_instruction_for_comes_from_libdevice(dtype):
    def function(x, *_):
        return jnp.stack([jnp.sin(x[0]), jnp.cos(x[0]), x[0] ** x[1], jnp.tanh(x[0]), jnp.fmod(x[0] * 1e6, x[1])])

    x, y = points = np.random.default_rng(0).uniform(0.1, 3, (2, 20)).astype(dtype)
    with emulated_gpu() as launched:
        found = compiled(function, dtype, 2, "gpu")(points.T, np.ones(2), np.ones((1, 2)))[0].T
    right = [np.sin(x), np.cos(x), x**y, np.tanh(x), np.fmod(x * points.dtype.type(1e6), y)]
    np.testing.assert_allclose(found, right, rtol=8 * np.finfo(dtype).eps)
    names = set(re.findall(r"@__nv_(\w+)", launched[0].text))
    assert names == {name + "f" * (dtype == "float32") for name in ("sin", "cos", "pow", "tanh", "fmod")}
    assert_assembles(launched, assembler.architectures())


@needs_cuda_tools
def test_libdevice_has_every_function_that_is_asked_of_it():
    from llvmlite.binding import parse_bitcode

    defined = {each.name for each in parse_bitcode(ptx.libdevice().read_bytes()).functions if not each.is_declaration}
    assert {f"__nv_{name}{suffix}" for name in DEVICE_LIBRARY.values() for suffix in ("", "f")} <= defined


def test_without_libdevice_only_code_that_needs_it_is_refused(monkeypatch):
    monkeypatch.setattr(ptx, "libdevice", lambda: None)
    compiled(lambda x, _, t: jnp.exp(x) * jnp.cos(t) + 1.25, "float64", 1, "gpu")
    with pytest.raises(Unsupported, match="cos needs NVIDIA's libdevice"):
        compiled(lambda x, *_: jnp.cos(x) + 1.25, "float64", 1, "gpu")


def test_the_denormal_numbers_that_a_gpu_keeps_have_the_logarithm_of_zero():
    with emulated_gpu():
        run = compiled(lambda x, *_: jnp.concatenate([x / 2, jnp.log(x)]), "float64", 1, "gpu")
        halves, logs = run(np.array([[1e-310], [1e-300]]), np.ones(1), np.ones((1, 1)))[0].T
    assert halves[0] > 0
    np.testing.assert_allclose(logs, [-np.inf, np.log(1e-300)], rtol=1e-15)


@needs_cuda_tools
def test_a_matrix_product_that_is_a_loop():
    random, size = np.random.default_rng(0), MIN_LOOPED_MATRIX + 1
    matrix, points = random.normal(size=(size, size)), random.normal(size=(5, size))
    with emulated_gpu() as launched:
        found = compiled(lambda x, *_: matrix @ x, "float64", size, "gpu")(points, np.ones(size), np.ones((1, size)))
    np.testing.assert_allclose(found[0], points @ matrix.T, atol=1e-13)
    assert "@product_" in launched[0].text
    assert_assembles(launched)


def test_too_many_members_in_one_call_are_refused(monkeypatch):
    monkeypatch.setattr(gpu_loop, "MAX_INSTANCES", 100)
    with emulated_gpu(), pytest.raises(Unsupported, match="its limit is 100"):
        compiled(lambda x, *_: x, "float64", 1, "gpu")(np.ones((101, 1)), np.ones(1), np.ones((1, 1)))


def test_mlir_reads_from_each_launch_a_kernel_with_a_parameter_for_each_array_and_a_thread_for_each_member():
    model = jp.load_model("sir")
    solve = jax.jit(jax.vmap(lambda rate: jp.solve(model, {"recovery": rate}, times=[7, 9], dt=0.5).states["I"]))
    module = solve.trace(jnp.ones(300)).lower(lowering_platforms=("cuda",)).compiler_ir()
    assert "stablehlo.while" not in str(module)
    operations = [each for function in module.body for each in function.regions[0].blocks[0]]
    tables, loop = [each for each in operations if TARGET in str(each.attributes.get("call_target_name"))]
    for call in (tables, loop):
        fields = ir.DictAttr(ir.Attribute.parse(call.attributes["backend_config"].value, module.context))
        text, arrays = fields["kernel_data"].value, len(call.operands) + len(call.results)
        parameters = re.search(rf"\.entry {fields['name'].value}\((.*?)\)", text, re.S)[1]
        assert parameters.count(".param .u64") == arrays
        assert [each.value for each in fields["output_indices"]] == list(range(len(call.operands), arrays))
    assert (fields["grid_x"].value, fields["block_x"].value) == (3, 128)
