"""What the tests on the emulated GPU share: models, launches that go wrong, and comparisons with the CPU."""

import jax
import numpy as np
import pandas as pd
import pytest
from emulator import emulated_gpu, on_host
from helpers import CLOSED_SIR

import jaxpolio as jp
from jaxpolio.compiler.gpu_loop import TABLE_ARRAYS
from jaxpolio.compiler.ptx import libdevice

needs_cuda_tools = pytest.mark.skipif(not libdevice(), reason="NVIDIA has no compiler for this system")
SEASONAL = CLOSED_SIR.replace(transmission=jp.seasonal(0.5, 0.3, 10, 40)).with_campaigns({12.5: 0.3, 20: 0.2})
DECAYING = {"vary": {"rate": "50%"}, "members": 300, "outcomes": ["final_A"]}


def refusing(*_):
    raise jax.errors.JaxRuntimeError("INTERNAL: Failed to load PTX text as a module:\nCUDA_ERROR_INVALID_PTX")


def slightly_wrong(thread, *call):
    found = on_host(thread, *call)
    return found if thread.arrays == len(TABLE_ARRAYS) else [each * (1 + 1e-6) for each in found]


def notes_of(result):
    return " ".join(result.to_dict()["notes"])


def both(model, **options):
    """On the GPU, where it must be the native kernel that ran, and on the CPU."""
    with emulated_gpu() as launched:
        on_gpu = jp.ensemble(model, device="gpu", **options)
    assert launched
    assert "native kernel on the GPU" in " ".join(repr(on_gpu).split()), notes_of(on_gpu)
    return on_gpu, jp.ensemble(model, device="cpu", **options)


def assert_same(ours, theirs, rtol=1e-10):
    pd.testing.assert_frame_equal(ours.members, theirs.members, rtol=rtol, atol=1e-13, check_dtype=False)
    columns = ["mean", "sd"]
    np.testing.assert_allclose(ours.summary[columns], theirs.summary[columns], rtol=100 * rtol, atol=1e-11)
    np.testing.assert_allclose(ours.bands[columns], theirs.bands[columns], rtol=100 * rtol, atol=1e-11)
