"""The netCDF file of a posterior, as ArviZ reads it."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from steady import QUICK, STEADY, monthly

import jaxpolio as jp
from jaxpolio.fitting import draws

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings(
    "ignore:The total of", "ignore:Variables .* look discrete", "ignore::FutureWarning", "ignore::DeprecationWarning"
)
COUNTS, DAYS = np.array([35, 24, np.nan, 27, 33]), np.array([31, 28, 31, 30, 31])
SEEN = ~np.isnan(COUNTS)


def opened(result, tmp_path):
    path = tmp_path / f"draws-{len(list(tmp_path.iterdir()))}.nc"  # a new one, since xarray keeps files open
    result.save(path)
    return arviz.from_netcdf(path)


def check_plot(data):
    import matplotlib.pyplot as plt

    plot = getattr(arviz, "plot_ppc_dist", None) or arviz.plot_ppc
    assert plot(data, **{"num_samples" if hasattr(arviz, "plot_ppc_dist") else "num_pp_samples": 3}) is not None
    plt.close("all")


def test_the_chains_are_the_independent_runs_also_after_the_posterior_is_saved(tmp_path, monkeypatch):
    runs, pooled = [], draws.pool_populations

    def watched(priors, populations, random):
        runs[:] = [each.log_likelihoods for each in populations]
        return pooled(priors, populations, random)

    monkeypatch.setattr(draws, "pool_populations", watched)
    jp.fit(STEADY, monthly(COUNTS), posterior=True, out=tmp_path / "fit.json", **QUICK)
    data = opened(jp.forecast(STEADY, fit=tmp_path / "fit.json").posterior, tmp_path)
    np.testing.assert_allclose(data.log_likelihood["arrival"].sum("period"), runs, rtol=1e-9)

    document = json.loads((tmp_path / "fit.json").read_text())
    del document["draw_order"]
    (tmp_path / "fit.json").write_text(json.dumps(document))
    data = opened(jp.forecast(STEADY, fit=tmp_path / "fit.json").posterior, tmp_path)
    assert data.posterior["rate"].shape == (1, 400)


def test_loo_and_the_predictions_are_the_conjugate_ones(tmp_path):
    data = opened(jp.forecast(STEADY, monthly(COUNTS), ahead=1, likelihood="poisson", draws=4000), tmp_path)
    counts, days = COUNTS[SEEN], DAYS[SEEN]
    shape, rate = 2 + counts.sum(), 1 + days.sum()
    left_out = scipy.stats.nbinom.logpmf(counts, shape - counts, (rate - days) / rate).sum()
    loo = arviz.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(left_out, abs=0.1)
    assert data.observed_data["arrival"].values.tolist() == counts.tolist()
    ends = pd.to_datetime(["2021-01-31", "2021-02-28", "2021-04-30", "2021-05-31", "2021-06-30"])
    assert [*data.observed_data["period"].values, *data.predictions["period"].values] == list(ends)
    means = [each["arrival"].mean(["chain", "draw"]).values for each in (data.posterior_predictive, data.predictions)]
    np.testing.assert_allclose(np.concatenate(means), np.append(days, 30) * shape / rate, atol=0.4)
    check_plot(data)


def test_series_with_any_names_and_their_own_gaps(tmp_path):
    model = jp.Model(
        lambda t, y, p: {"a/b": jp.Inflow("A", p.chain), "a_b": jp.Inflow("A", p.sample)},
        {"A": 0},
        {"chain": 3, "sample": 20},
        time_unit="day",
    )
    cases = {"day": [1, 2, 3, 4], "few": [3, None, 2, 4], "many": [20, 22, 18, None]}
    options = {"observe": {"a/b": "few", "a_b": "many"}, "free": ["chain", "sample"], "posterior": True}
    data = opened(jp.fit(model, cases, **options, **QUICK), tmp_path)
    observed = {each.attrs.get("long_name", name): each.values.tolist() for name, each in data.observed_data.items()}
    assert observed == {"a/b": [3, 2, 4], "a_b": [20, 22, 18]}
    rates = np.repeat(np.stack([data.posterior[name] for name in ("chain_", "sample_")], axis=-1), 3, axis=-1)
    right = scipy.stats.poisson.logpmf([3, 2, 4, 20, 22, 18], rates)
    np.testing.assert_allclose(data.log_likelihood["counts"], right, rtol=1e-9)
    assert arviz.loo(data).n_data_points == 6
    check_plot(data)


@pytest.mark.slow
def test_a_stochastic_posterior_has_predictions_but_no_pointwise_likelihood(tmp_path):
    found = jp.forecast(STEADY, monthly(COUNTS), stochastic=True, dt=31, ahead=1, **QUICK)
    data = opened(found, tmp_path)
    assert not hasattr(data, "log_likelihood") and "not independent" in data.posterior.attrs["note"]
    expected = found.posterior.draws["rate"].mean() * 30
    assert float(data.posterior_predictive["arrival"][..., 2].mean()) == pytest.approx(expected, abs=1.5)
    assert float(data.predictions["arrival"].mean()) == pytest.approx(expected, abs=1.5)
    check_plot(data)
