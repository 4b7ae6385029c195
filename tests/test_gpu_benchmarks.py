"""What `make gpu` and `make gpu-compile` run, with the CPU in a GPU's place: see emulator.py."""

import subprocess
import sys
from pathlib import Path

import assembler
import jax
import pytest
from emulator import emulated_gpu
from gpu_runs import needs_cuda_tools, refusing

from jaxpolio.compiler.ptx import ptx_of
from jaxpolio.models.loading import BUILT_IN

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error", "ignore:.*still rising", "ignore:float32")
ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@needs_cuda_tools
def test_the_workloads_are_one_kernel_each_and_none_spills(tmp_path):
    line = [sys.executable, ROOT / "benchmarks/gpu_compile.py", "--ptx", tmp_path]
    ran = subprocess.run(line, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    for name in ("steps", "study", "accuracy", "stochastic"):
        text = (tmp_path / f"{name}.ptx").read_text()
        assert (text.count(".entry"), ".local" in text, ".extern" in text) == (1, False, False)
        assert assembler.assembled(text, "sm_80").spilled == 0


@pytest.mark.slow
@needs_cuda_tools
@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
def test_what_make_gpu_runs_on_a_card(tmp_path, monkeypatch, request):
    import gpu

    monkeypatch.setattr(gpu, "CHECKED_MEMBERS", 300)
    jax.config.update("jax_enable_x64", True)  # for the peers' threads too
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    with emulated_gpu() as launched:
        rows = [gpu.checked(name, {}) for name in BUILT_IN if name != "nigeria-north"]  # which is too large
        rows += [gpu.checked("outbreak", options) for options in gpu.VARIANTS.values()]
        gpu.write(tmp_path, {"sir, plain": rows[0]}, gpu.timed(members=512, turns=1, only=["study", "stochastic"]))
    assert {row.verdict for row in rows} == {"agrees"}
    assert "| study | jaxpolio, xla |" in (tmp_path / "table.md").read_text()
    assert all(assembler.assembled(ptx_of(thread).text, "sm_80").registers for thread in set(launched))
    with emulated_gpu(refusing):
        assert gpu.checked("sir", {}).verdict == "FAILED ITS TRIAL"
