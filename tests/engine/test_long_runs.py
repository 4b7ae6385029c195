"""Runs of very many steps: their memory is bounded, and their steps are stable or refused."""

import numpy as np
import pytest
from helpers import DECAY

import jaxpolio as jp
from jaxpolio.engine import native


def test_a_loop_without_a_table_of_time_gives_the_closed_form(monkeypatch):
    tables, shared_arrays = [], native.shared_arrays
    monkeypatch.setattr(native, "MOST_TABLE_BYTES", 0)
    monkeypatch.setattr(native, "shared_arrays", lambda *given: tables.append(shared_arrays(*given)) or tables[-1])
    run = jp.simulate(DECAY.replace(rate=jp.seasonal(1, 0.5, 0, 2)), until=3, every=1, dt=0.001)
    times = np.arange(4)
    np.testing.assert_allclose(run.states["A"], np.exp(-times - 0.5 * np.sin(np.pi * times) / np.pi), rtol=1e-10)
    assert 0 < max(each.step_table.nbytes for each in tables) < 1000


def test_a_long_run_reaches_the_equilibrium():
    run = jp.simulate(DECAY.replace(feed=6), until=2e5)
    assert (run.status, run.states["A"].iloc[-1]) == ("ok", pytest.approx(2))


def test_a_run_too_long_for_stable_steps_names_the_cause():
    with pytest.warns(jp.JaxpolioWarning) as caught:
        assert jp.simulate(DECAY, until=1e9).status == "non-finite"
    data = {each.message.diagnostic.code: each.message.diagnostic.data for each in caught}
    assert data["run_too_long"] == {"scheme": "rk4", "end": 1e9, "rate": 3}
