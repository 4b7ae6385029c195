import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import DECAY, exact_seiv, warns

import jaxpolio as jp
from jaxpolio.global_sensitivity.indices import prcc


def model_of(function, names):
    """A model whose `final_A` at time 1 is the function, plus 100."""
    values = dict.fromkeys(names, jp.Parameter(0, domain="real"))
    return jp.Model(lambda t, y, p: {"gain": jp.Inflow("A", function(p))}, {"A": 100}, values, until=1)


def test_sobol_indices_and_their_bound_match_ishigamis_closed_form():
    model = model_of(lambda p: jnp.sin(p.x) + 7 * jnp.sin(p.y) ** 2 + 0.1 * p.z**4 * jnp.sin(p.x), "xyz")
    result = jp.sensitivity(model, vary={"all": f"uniform({-np.pi},{np.pi})"}, outcome="final_A", members=2**15, dt=1)
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    right = {"first": parts * [1, 1, 0] / parts.sum(), "total": (parts + np.array([parts[2], 0, 0])) / parts.sum()}
    table = result.indices.loc[list("xyz")]
    for name, values in right.items():
        np.testing.assert_allclose(table[name], values, atol=0.004)
        assert ((table[f"{name}_low"] < values) & (values < table[f"{name}_high"])).all()
    squares = np.array([(1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9) / 2, 49 / 2, 0.08 * np.pi**6 / 7])
    np.testing.assert_allclose(table["bound"], 4 * squares / parts.sum(), rtol=0.01)
    assert list(result.indices.index) == list("xyz")
    assert len(result.plot().axes) == 2


def test_the_bound_is_tight_for_a_linear_function_of_normal_values():
    vary = {"x": "normal(0,1)", "y": "normal(5,2)"}
    table = jp.sensitivity(model_of(lambda p: p.x - p.y, "xy"), vary=vary, outcome="final_A", dt=1).indices
    np.testing.assert_allclose(table[["first", "total", "bound"]], [[0.8] * 3, [0.2] * 3], atol=0.004)
    assert table["prcc"]["x"] > 0.9 > -0.9 > table["prcc"]["y"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_sobol_indices_match_salib_on_seiv_at_every_time():
    salib, values = pytest.importorskip("SALib"), jp.load_model("seiv").parameters
    problem = salib.ProblemSpec({"names": list(values), "bounds": [[0.8 * v, 1.2 * v] for v in values.values()]})
    samples = problem.sample_sobol(2048, calc_second_order=False, seed=1).samples

    paths = exact_seiv(pd.DataFrame(samples, columns=list(values)), [2.0, 10.0])[:, 2]
    result = jp.sensitivity("seiv", vary={"all": "20%"}, outcome="I", until=10, every=2, members=2048)
    for time, path in zip((2, 10), paths, strict=True):
        theirs = problem.set_results(path).analyze_sobol(calc_second_order=False, seed=1).analysis
        ours = result.over_time[result.over_time["time"] == time]
        np.testing.assert_allclose(ours[["first", "total"]].T, [theirs["S1"], theirs["ST"]], atol=0.015)
        np.testing.assert_allclose(ours["total_high"] - ours["total"], theirs["ST_conf"], rtol=0.4, atol=1e-5)
        assert (ours["bound"] > ours["total_low"]).all()
    assert result.over_time.query("time == 0")["total"].isna().all()
    assert len(result.plot().axes) == 3


def test_prcc_is_the_correlation_of_the_ranks_residuals():
    inputs = np.random.default_rng(0).random((3, 200))
    response = np.round(np.exp(3 * inputs[0]) - 9 * inputs[1] * inputs[2])
    ranks, expected = scipy.stats.rankdata(np.vstack([inputs, response]), axis=1), []
    for index in range(3):
        others = np.column_stack([np.ones(200), *np.delete(ranks[:3], index, 0)])
        residuals = [each - others @ np.linalg.lstsq(others, each)[0] for each in ranks[[index, 3]]]
        expected.append(scipy.stats.pearsonr(*residuals).statistic)
    np.testing.assert_allclose(prcc(inputs, response[None])[0], expected, rtol=1e-10)


def test_r0_ranks_as_its_elasticities_do(cli):
    document = cli("sensitivity seiv --vary all=1% --outcome r0 --json").json
    squares = np.array([1.594040, 1, 1, 0.545455, 0.217236, 0.139497]) ** 2
    np.testing.assert_allclose(
        [each["total"] for each in document["indices"].values()][:6], squares / squares.sum(), atol=0.002
    )


def test_failed_runs_are_counted_and_located():
    model = model_of(lambda p: jnp.sqrt(p.x - 0.25) + p.y, "xy")
    with warns("sensitivity_runs_failed", failed=1024, runs=4096) as found:
        result = jp.sensitivity(model, vary={"all": "uniform(0,1)"}, outcome="final_A", members=1024, dt=1)
    assert result.to_dict()["failed"] == 1024
    assert 0.249 <= found[0].data["ranges"]["x"][1] < 0.25


def test_an_outcome_that_does_not_vary_is_reported_as_such():
    with warns("outcome_constant", outcome="peak_A"):
        document = jp.sensitivity(DECAY, vary={"rate": "20%"}, outcome="peak_A", members=64).to_dict()
    assert document["indices"]["rate"]["total"] is None
