"""Arguments in a form that a user may well try: each works, or is refused with a remedy that does."""

import numpy as np
import pytest
from helpers import DECAY

import jaxpolio as jp


def flows(t, y, p):
    return {"out": jp.Flow("A", "B", p.rate)}


def test_one_free_value_needs_no_list():
    model = jp.Model(flows, {"A": 1e6, "B": 0}, {"rate": 0.4}, observe="out", free="rate")
    cases = {"time": [1, 2, 3, 4], "cases": np.round(-1e6 * np.diff(np.exp(-0.5 * np.arange(5))))}
    assert jp.fit(model, cases, likelihood="poisson").model.parameters["rate"] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jp.steps([(0, 1), (2, 3)]), "dict from time to value"),
        (lambda: jp.linear(3), "dict from time to value"),
        (lambda: jp.Model(flows, {"A": 1, "B": 0}, {"rate": 1}, campaign=("A", "B")), "dict from source to target"),
        (lambda: jp.solve("sir", times=[1], dt=1), "jp.load_model"),
    ],
)
def test_a_wrong_form_is_named(call, remedy):
    with pytest.raises(jp.InputError, match=remedy):
        call()


def test_a_schedule_goes_to_the_model_and_not_to_the_solver(x64):
    rate = jp.steps({0: 1, 0.5: 2})
    with pytest.raises(jp.InputError, match="model.replace"):
        jp.solve(DECAY, {"rate": rate}, times=[1], dt=0.01)
    assert jp.solve(DECAY.replace(rate=rate), times=[1], dt=0.01).states["A"][0] == pytest.approx(np.exp(-1.5))
