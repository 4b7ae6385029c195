"""What an analysis and a report say of a model in years, whose seasons and peaks fall between two whole years."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import warns

import jaxpolio as jp


def sir(shape=lambda t: 1):
    def flows(t, y, p):
        births = {"birth": jp.Inflow("S", p.turnover), **{name: jp.Flow(name, None, p.turnover) for name in "SIR"}}
        moves = {"infection": jp.Infection("S", "I", p.beta * shape(t) * y.I), "recovery": jp.Flow("I", "R", 13)}
        return moves | {f"{name} flow": flow for name, flow in births.items()}

    initial, values = {"S": 1, "I": 1e-6, "R": 0}, {"beta": 10, "turnover": 0.02}
    return jp.Model(flows, initial, values, ["I"], time_unit="year", until=20)


def test_the_effective_number_shows_the_seasons():
    effective = jp.analyze(sir().replace(beta=jp.seasonal(10, 0.8, 0, 1))).effective
    np.testing.assert_allclose(effective, 10 * (1 + 0.8 * np.cos(2 * np.pi * effective.index)) / 13.02, rtol=1e-3)
    assert effective.min() == pytest.approx(2 / 13.02, rel=1e-3)


def test_a_report_finds_a_peak_within_the_first_year():
    report = jp.write_report(sir(), set={"beta": 39, "turnover": 0})
    assert report.results["simulation"].states["I"].max() == pytest.approx(1 - (1 + np.log(3)) / 3, rel=0.01)


def test_a_report_takes_no_verdict_of_time_0_for_good():
    findings = repr(jp.write_report(sir(), set={"beta": "steps(0:30, 0.01:5)"}, until=1))
    assert "may differ later" in findings
    assert "for good" not in findings


@pytest.mark.slow
def test_a_trajectory_that_fails_leaves_the_periodic_r0():
    with warns("effective_number_omitted"):
        found = jp.analyze(sir(lambda t: jnp.where(t % 1 < 0.3, 2.5, 0.4)), period=1, tolerance=1e-10)
    assert found.periodic_r0 == pytest.approx(10 * (0.3 * 2.5 + 0.7 * 0.4) / 13.02, rel=1e-5)
