"""The sampler alone, on posteriors that have closed forms. Its prior is always the standard normal."""

import threading

import numpy as np
import pytest
import scipy.stats

from jaxpolio.fitting.smc import Population, SMCState, tempered_smc, with_sampled_evidence


def run(log_likelihood, size, seed=0, count=4000):
    return tempered_smc(log_likelihood, np.random.default_rng(seed), count, size, threading.Event())


@pytest.mark.parametrize(("size", "seed"), [(1, 0), (3, 1), (8, 2), pytest.param(40, 3, marks=pytest.mark.slow)])
def test_a_linear_model_with_a_ridge_has_its_normal_posterior_and_evidence(size, seed):
    random = np.random.default_rng(seed)
    design = random.normal(size=(max(size - 1, 1), size)) * np.geomspace(30, 1, max(size - 1, 1))[:, None]
    seen = design @ random.normal(size=size) + random.normal(size=len(design))
    found = run(lambda points: scipy.stats.norm.logpdf(seen - points @ design.T).sum(axis=1), size, seed)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design)
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (found.points - covariance @ design.T @ seen).T)
    assert found.mixed
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(scores).reshape(size, size), np.eye(size), atol=0.11)
    evidence = scipy.stats.multivariate_normal(cov=np.eye(len(design)) + design @ design.T).logpdf(seen)
    assert found.log_evidence == pytest.approx(evidence, abs=0.15 + 0.01 * size)


def test_two_far_modes_get_their_shares():
    centres, weights, sd = np.array([[-1.5, 0.5], [1.0, -1.0]]), np.array([0.2, 0.8]), 0.02

    def log_likelihood(points):
        parts = scipy.stats.norm.logpdf(points[:, None], centres, sd).sum(axis=2)
        return scipy.special.logsumexp(parts, b=weights, axis=1)

    masses = weights * scipy.stats.norm.pdf(centres, 0, np.hypot(1, sd)).prod(axis=1)
    found = run(log_likelihood, 2)
    assert (found.points[:, 0] < 0).mean() == pytest.approx(masses[0] / masses.sum(), abs=0.02)
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.15)


def test_a_curved_ridge_keeps_the_prior_along_it():
    found = run(lambda points: scipy.stats.norm.logpdf(points[:, 1], points[:, 0] ** 2 - 1, 0.02), 2)
    grid = np.linspace(-4, 4, 8001)
    density = scipy.stats.norm.pdf(grid) * scipy.stats.norm.pdf(grid**2 - 1, 0, np.hypot(1, 0.02))
    chances = np.cumsum(density) / density.sum()
    assert scipy.stats.kstest(found.points[:, 0], lambda x: np.interp(x, grid, chances)).statistic < 0.04
    assert found.log_evidence == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.1)


def test_what_is_impossible_or_fails_is_left_out_of_the_evidence():
    found = run(lambda points: np.where(points[:, 0] > 1, 0.0, np.where(points[:, 0] > 0, -np.inf, np.nan)), 1)
    assert scipy.stats.kstest(found.points[:, 0], scipy.stats.truncnorm(1, np.inf).cdf).statistic < 0.04
    assert found.log_evidence == pytest.approx(scipy.stats.norm.logsf(1), abs=0.12)
    assert run(lambda points: np.full(len(points), -np.inf), 1) is None


def test_particles_that_lag_behind_their_target_move_until_they_reach_it():
    particles = SMCState(lambda points: 4 * points[:, 0], np.random.default_rng(0), 2000, 1)
    particles.points *= 0.5
    particles.renew()
    assert particles.move(1.0, 0.3, 200)
    assert particles.points.mean() == pytest.approx(4, abs=0.25)


def test_importance_sampling_gives_the_evidence_of_a_normal_likelihood():
    random, sd = np.random.default_rng(0), 0.01
    variance = 1 / (1 + sd**-2)
    points = random.normal(variance / sd**2, variance**0.5, (2000, 3))
    population = Population(points, np.zeros(2000), log_evidence=-50, mixed=True, failed=0)
    found = with_sampled_evidence(population, lambda x: scipy.stats.norm.logpdf(1, x, sd).sum(axis=1), random)
    assert found.log_evidence == pytest.approx(3 * scipy.stats.norm.logpdf(1, 0, np.hypot(1, sd)), abs=0.03)
