"""Compile the real ensemble program for an A100 with no card present, and count what each step launches and moves.

This shows that the program compiles and what its kernels are. It says nothing about time. It needs XLA's CUDA plugin:
`pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12`, and then `JAX_PLATFORMS=cpu python benchmarks/gpu_compile.py`.
"""

import functools
import math
import re
from unittest import mock

import jax
from jax.experimental import topologies
from peers import vmap_member
from problem import members

import jaxpolio as jp
from jaxpolio.ensembles import devices, run

# NVIDIA's published figures for the card, in the form of XLA's GpuTargetConfigProto.
CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
MEMBERS = 2**20
SIZES = {"f64": 8, "s64": 8, "u64": 8, "f32": 4, "s32": 4, "u32": 4, "pred": 1}
FREE = ("parameter", "get-tuple-element", "tuple", "constant", "bitcast")


def compiled_text(function, arguments):
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }}'
    jax.devices()  # loads the plugin
    (card,) = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices
    there = jax.sharding.NamedSharding(jax.sharding.Mesh([card], "card"), jax.sharding.PartitionSpec())
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*shapes).compile().as_text()


def hot_loop(text):
    """Launches and bytes in one turn of the innermost loop that does the most arithmetic, with its condition."""
    blocks = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) .*?\{\n(.*?)^\}", text, re.M | re.S))
    loops = [
        pair for pair in re.findall(r"condition=%([\w.-]+), body=%([\w.-]+)", text) if " while(" not in blocks[pair[1]]
    ]

    def products(name):
        return blocks[name].count(" multiply(") + sum(
            map(products, re.findall(r"(?:calls|to_apply)=%([\w.-]+)", blocks[name]))
        )

    launches = moved = 0
    for name in max(loops, key=lambda pair: products(pair[1])):
        rows = re.findall(r"%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:,|$)", blocks[name], re.M)
        sizes = {
            result: sum(
                SIZES[kind] * math.prod(map(int, re.findall(r"\d+", shape)))
                for kind, shape in re.findall(r"(\w+)\[([\d,]*)\]", kinds)
            )
            for result, kinds, _, _ in rows
        }
        for result, _, operation, operands in rows:
            if operation not in FREE:
                launches += 1
                moved += sizes[result] + sum(sizes[each] for each in set(re.findall(r"%([\w.-]+)", operands)))
    return launches, moved


def plan_of(**options):
    """The plan that `jp.ensemble` itself makes."""
    with mock.patch.object(run, "local_chunks", wraps=run.local_chunks) as spy:
        jp.ensemble("seiv", vary={"all": "20%"}, members=MEMBERS, keep_members=False, **options)
    return spy.call_args.args[0]


def main():
    jax.config.update("jax_enable_x64", True)
    rows = {"plain vmap": (hot_loop(compiled_text(jax.vmap(vmap_member, 1), [members(MEMBERS)])), 1)}
    for name, options in {"steps": {"every": 50, "outcomes": ["final_I"]}, "study": {"every": 1}}.items():
        plan = plan_of(dt=0.05, **options)
        program = functools.partial(devices.device_blocks, plan, devices.GPU_UNROLL, True)
        text = compiled_text(program, [devices.device_arguments(plan, range(plan.blocks))])
        rows[f"jaxpolio, {name}"] = hot_loop(text), devices.GPU_UNROLL
    print("| Program | Launches a step | Bytes a member-step |\n| --- | --: | --: |")
    for name, ((launches, moved), steps) in rows.items():
        print(f"| {name} | {launches / steps:.2f} | {moved / steps / MEMBERS:.1f} |")


if __name__ == "__main__":
    main()
