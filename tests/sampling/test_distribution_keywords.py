"""A distribution's arguments may be named."""

import numpy as np
import pytest
import scipy.stats

import jaxpolio as jp
from jaxpolio.sampling.distributions import parse_vary

LEVELS = np.array([0.1, 0.5, 0.9])


def parsed(text):
    return parse_vary(jp.load_model("sir"), {"recovery": text})["recovery"]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("gamma(shape=2,scale=3)", scipy.stats.gamma(2, scale=3)),
        ("gamma(scale = 3, shape = 2)", scipy.stats.gamma(2, scale=3)),
        ("Gamma(2, Rate=4)", scipy.stats.gamma(2, scale=0.25)),
        ("invgamma(shape=3, scale=2)", scipy.stats.invgamma(3, scale=2)),
        ("uniform(max=3, min=1)", scipy.stats.uniform(1, 2)),
        ("loguniform(low=1, high=3)", scipy.stats.loguniform(1, 3)),
        ("normal(mean=9, sd=0.5)", scipy.stats.norm(9, 0.5)),
        ("lognormal(median=2, sigma=0.5)", scipy.stats.lognorm(0.5, scale=2)),
        ("lognormal(meanlog=-1, sdlog=0.5)", scipy.stats.lognorm(0.5, scale=np.exp(-1))),
        ("beta(beta=5, alpha=2)", scipy.stats.beta(2, 5)),
        ("triangular(1, b=5, mode=2)", scipy.stats.triang(0.25, 1, 4)),
    ],
)
def test_keywords_give_the_distribution_that_they_name(text, law):
    np.testing.assert_allclose(parsed(text).quantile(np, LEVELS), law.ppf(LEVELS), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gamma(alpha=2, beta=3)", "no argument 'beta'"),
        ("invgamma(shape=2, rate=3)", "no argument 'rate'"),
        ("lognormal(mean=2, sd=1)", "no argument 'mean'"),
        ("gamma(2, 3, rate=4)", "both scale and rate"),
        ("gamma(scale=2, 3)", "has no name"),
        ("gamma(shape=2)", "lacks scale"),
        ("gamma(2, rate=0)", "both above 0"),
    ],
)
def test_a_keyword_that_is_unclear_is_refused(text, message):
    with pytest.raises(jp.InputError, match=message):
        parsed(text)


def test_a_prior_with_a_rate_gives_the_conjugate_posterior():
    model = jp.Model(lambda t, y, p: {"case": jp.Inflow("A", p.rate)}, {"A": 0}, {"rate": 2}, observe="case")
    counts = {"time": [1, 2, 3], "cases": [4, 6, 5]}
    fit = jp.fit(model, counts, prior=["rate=gamma(shape=2,rate=0.25)"], likelihood="poisson")
    assert fit.draws["rate"].mean() == pytest.approx((2 + 15) / (0.25 + 3), rel=0.02)
