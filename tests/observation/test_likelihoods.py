"""What the fits, the filter and the forecasts assume of every entry of LIKELIHOODS."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxpolio.observation.likelihoods import LIKELIHOODS

pytestmark = [pytest.mark.parametrize("name", LIKELIHOODS), pytest.mark.usefixtures("x64")]

MEAN = 12.0
SAVED_FIT = Path(__file__).parents[1] / "fixtures" / "format-1" / "fit.json"


def entry_and_dispersion(name):
    likelihood = LIKELIHOODS[name]
    return likelihood, np.float64(likelihood.initial_dispersion(MEAN) if likelihood.initial_dispersion else 1)


def test_the_relative_density_and_the_residuals_follow_from_the_density(name):
    likelihood, dispersion = entry_and_dispersion(name)
    counts = np.array([0.0, 1, 9, 12, 40])[not likelihood.allows_zero :]
    means = np.full(counts.shape, MEAN)
    relative = likelihood.log_density(counts, means, dispersion) - likelihood.log_density(counts, counts, dispersion)
    np.testing.assert_allclose(likelihood.relative_log_density(counts, means, dispersion), relative, atol=1e-10)
    residuals = likelihood.deviance_residuals(counts, means, dispersion)
    np.testing.assert_allclose(residuals * np.abs(residuals), -2 * np.sign(counts - means) * relative, atol=1e-9)


def test_over_its_draws_the_score_has_no_mean_and_the_stated_information(name):
    likelihood, dispersion = entry_and_dispersion(name)
    means = np.full(100_000, MEAN)
    counts = likelihood.draw(np.random.default_rng(1), means, dispersion).astype(float)
    scores = np.asarray(jax.grad(lambda each: likelihood.log_density(counts, each, dispersion).sum())(means))
    assert abs(scores.mean()) < 4 * scores.std() / np.sqrt(len(scores))
    assert scores.var() == pytest.approx(1 / likelihood.variance(MEAN, dispersion), rel=0.03)


@pytest.mark.parametrize("command", ["fit", "filter", "forecast"])
def test_the_help_lists_it(name, command, cli):
    assert name in "".join(cli(f"{command} --help").out.split())


def test_a_saved_fit_may_have_a_negative_count_only_if_it_is_signed(name, cli):
    document = json.loads(SAVED_FIT.read_text("utf-8")) | {"likelihood": name}
    document["periods"][0]["observed"] = -1
    Path("fit.json").write_text(json.dumps(document))
    assert ("observed is negative" not in cli("models fit.json").err.replace("`", "")) == LIKELIHOODS[name].is_signed
