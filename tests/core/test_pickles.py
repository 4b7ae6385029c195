"""Models go to other processes."""

import copy
import multiprocessing
import pickle
import threading

import numpy as np
import pytest

import jaxpolio as jp
from jaxpolio.core.values import network_of, prior_of
from jaxpolio.models.loading import BUILT_IN

MODEL_FILE = """
import jax.numpy as jnp
from next_door import doubled

import jaxpolio as jp

FACTORS = jnp.array([0.1, 0.3])

def flows(t, y, p):
    return {"out": jp.Flow("A", None, doubled(FACTORS[0]) * p.rate)}

model = jp.Model(flows, {"A": 1}, {"rate": jp.Parameter(1, prior=lambda p: "uniform(0,2)")}, until=1)
"""
LOCK = threading.Lock()


def locked_flows(t, y, p):
    with LOCK:
        return {"out": jp.Flow("A", None, 1.0)}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_model_is_the_same_after_a_pickle(name):
    model = jp.load_model(name)
    first = next(iter(model.parameters))
    changed = model.replace(**{first: jp.steps({0: 0.5, 3: 0.25})})
    for each in [model, changed, *map(model.with_preset, model.presets)]:
        back = pickle.loads(pickle.dumps(each))
        assert repr(back) == repr(each)
        assert [prior_of(back, name) for name in each.compartments] == [
            prior_of(each, name) for name in each.compartments
        ]
    np.testing.assert_array_equal(*(list(x.vector_field(4.0, x.initial).values()) for x in (back, each)))


def test_a_copy_has_the_very_same_functions():
    model, declared = jp.load_model("outbreak"), jp.Parameter(1, prior=lambda p: "uniform(0,2)")
    assert network_of(copy.deepcopy(model)).flows is network_of(model).flows
    assert copy.copy(declared) == copy.deepcopy(declared) == declared


def test_flows_that_cannot_travel_by_value_travel_by_name():
    assert network_of(pickle.loads(pickle.dumps(jp.Model(locked_flows, {"A": 1})))).flows is locked_flows


@pytest.mark.slow
def test_models_run_in_a_spawned_process(tmp_path):
    (tmp_path / "next_door.py").write_text("def doubled(x):\n    return 2 * x\n")
    (tmp_path / "decay.py").write_text(MODEL_FILE)
    outbreak = jp.load_model("outbreak", "type-1").with_campaigns({30: 0.5})
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        decay, sent = pool.map(jp.simulate, [jp.load_model(tmp_path / "decay.py"), outbreak])
    assert decay.to_dict()["states"]["A"][-1] == pytest.approx(np.exp(-0.2), rel=1e-10)
    assert sent.to_dict()["states"] == jp.simulate(outbreak).to_dict()["states"]
