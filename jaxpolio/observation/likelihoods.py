"""The distributions of counts about what the model expects. Log-densities include all constants.

To add a likelihood, give it an entry in LIKELIHOODS.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammaln

from jaxpolio.numerics.arrays import Z_95, Numbers
from jaxpolio.support.errors import choose


def _log_power_over_factorial(count: Numbers, mean: Numbers) -> jax.Array:
    """log(m^y / y!): 0 where none are expected and none seen, and −∞ where some are seen. No gradient is NaN."""
    term = count * jnp.log(jnp.where(mean > 0, mean, 1)) - gammaln(count + 1)
    return jnp.where((mean <= 0) & (count > 0), -jnp.inf, term)


def poisson(count: Numbers, mean: Numbers, _: Numbers | None = None) -> jax.Array:
    return _log_power_over_factorial(count, mean) - mean


def negative_binomial(count: Numbers, mean: Numbers, k: Numbers) -> jax.Array:
    """With variance m + m²/k, and Stirling's series for a large k, where log-gammas would cancel."""
    small, large = jnp.where(k < 100, k, 100.0), jnp.where(k < 100, 100.0, k)
    direct = gammaln(count + small) - gammaln(small) - count * jnp.log(small)
    both = count + large
    stirling = (
        (both - 0.5) * jnp.log1p(count / large) - count + (1 / both - 1 / large) / 12 - (both**-3 - large**-3) / 360
    )
    return (
        _log_power_over_factorial(count, mean)
        + jnp.where(k < 100, direct, stirling)
        - (k + count) * jnp.log1p(mean / k)
    )


def normal(count: Numbers, mean: Numbers, sd: Numbers) -> jax.Array:
    score = jnp.asarray((count - mean) / sd)
    return -0.5 * score**2 - jnp.log(sd) - 0.5 * math.log(2 * math.pi)


def lognormal(count: Numbers, median: Numbers, sd: Numbers) -> jax.Array:
    """`sd` is that of the logarithm. Nothing that is measured can come from a median of 0."""
    logs = jnp.log(jnp.where(count > 0, count, 1)), jnp.log(jnp.where(median > 0, median, 1))
    return jnp.where((count > 0) & (median > 0), normal(*logs, sd) - logs[0], -jnp.inf)


def _log_ratio(count: Numbers, mean: Numbers) -> jax.Array:
    """y·log(m/y), which is 0 where none are seen."""
    return jnp.where(count > 0, count * jnp.log(mean * (1 / jnp.where(count > 0, count, 1))), 0)


def _relative_negative_binomial(count: Numbers, mean: Numbers, k: Numbers) -> jax.Array:
    return _log_ratio(count, mean) - (k + count) * jnp.log1p((mean - count) / (k + count))


def _relative_lognormal(count: Numbers, median: Numbers, sd: Numbers) -> jax.Array:
    return -0.5 * (jnp.log(median / count) / sd) ** 2


def _draw_counts(random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return np.asarray(random.poisson(np.clip(mean, 0, 1e18)))


def _count_residuals(counts: np.ndarray, means: np.ndarray, k: np.ndarray | None) -> np.ndarray:
    """The negative binomial's deviance residuals, or Poisson's if `k` is None."""
    means = np.maximum(means, 1e-100)
    excess = counts - means
    if k is not None:
        excess = (k + counts) * np.log1p(excess / (k + means))
    halves = scipy.special.xlogy(counts, counts / means) - excess
    return np.asarray(np.sign(counts - means) * np.sqrt(2 * np.maximum(halves, 0)))


def _negative_binomial_of_band(means: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[str, np.ndarray]:
    extra_variance = (np.maximum(high - means, (high - low) / 2) / Z_95) ** 2 - means
    return "negative-binomial", np.clip(means**2 / np.maximum(extra_variance, 1e-300), 1e-3, 1e9)


class Likelihood(NamedTuple):
    """A distribution of counts about their expected value. Its functions take ([count,] mean, dispersion)."""

    log_density: Callable[[Numbers, Numbers, Numbers], jax.Array]
    # log_density(count, mean) − log_density(count, count). It has no log-gammas, so the native kernel can compute it.
    relative_log_density: Callable[[Numbers, Numbers, Numbers], jax.Array]
    variance: Callable[[np.ndarray, np.ndarray], np.ndarray]  # the inverse of Fisher's information about the mean
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]
    # Signed square roots of the deviance, which are about standard normal if the model is right.
    deviance_residuals: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    # From means and the two ends of 95% bands: a likelihood's name, and the dispersions that make it as wide as those.
    matching_band: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[str, np.ndarray]]
    # Either counts are whole, and any dispersion is a k; or they are measurements, and it is a standard deviation.
    is_discrete: bool
    # The dispersion's starting value and default prior, from the size of a typical count. None if there is none.
    initial_dispersion: Callable[[float], float] | None = None
    dispersion_prior: Callable[[float], str] | None = None
    largest_dispersion: float = math.inf  # larger values are clipped to this
    is_signed: bool = False  # whether it can give any number, even a negative one or where nothing is expected
    allows_zero: bool = True
    aliases: tuple[str, ...] = ()


LIKELIHOODS = {
    "negative-binomial": Likelihood(
        log_density=negative_binomial,
        relative_log_density=_relative_negative_binomial,
        variance=lambda mean, k: mean + mean * mean / k,
        draw=lambda random, mean, k: _draw_counts(random, mean * random.gamma(k, 1 / k, mean.shape)),
        deviance_residuals=_count_residuals,
        matching_band=_negative_binomial_of_band,
        is_discrete=True,
        initial_dispersion=lambda _: 10.0,
        dispersion_prior=lambda _: "loguniform(1,1000)",
        largest_dispersion=1e20,  # a fit gives infinity where the counts are not overdispersed
        aliases=("negbin", "nb", "nbinom"),
    ),
    "poisson": Likelihood(
        log_density=poisson,
        relative_log_density=lambda count, mean, _: _log_ratio(count, mean) - (mean - count),
        variance=lambda mean, _: mean,
        draw=lambda random, mean, _: _draw_counts(random, mean),
        deviance_residuals=lambda count, mean, _: _count_residuals(count, mean, None),
        matching_band=_negative_binomial_of_band,
        is_discrete=True,
    ),
    "normal": Likelihood(
        log_density=normal,
        relative_log_density=lambda count, mean, sd: -0.5 * jnp.square((count - mean) / sd),
        variance=lambda mean, sd: sd * sd + 0 * mean,
        draw=lambda random, mean, sd: random.normal(mean, sd),
        deviance_residuals=lambda count, mean, sd: (count - mean) / sd,
        matching_band=lambda _, low, high: ("normal", (high - low) / (2 * Z_95)),
        is_discrete=False,
        initial_dispersion=lambda size: size / 10,
        dispersion_prior=lambda size: f"lognormal({abs(size) / 10:.3g},2)",
        is_signed=True,
    ),
    "lognormal": Likelihood(
        log_density=lognormal,
        relative_log_density=_relative_lognormal,
        variance=lambda median, sd: (median * sd) ** 2,
        draw=lambda random, median, sd: median * random.lognormal(0, sd, median.shape),
        deviance_residuals=lambda count, median, sd: np.log(count / median) / sd,
        matching_band=lambda _, low, high: ("lognormal", np.log(high / low) / (2 * Z_95)),
        is_discrete=False,
        initial_dispersion=lambda _: 0.3,
        dispersion_prior=lambda _: "lognormal(0.3,1.5)",
        allows_zero=False,
        aliases=("log-normal",),
    ),
}


def likelihood_name(typed: str) -> str:
    """The key in LIKELIHOODS for a name as a user typed it."""
    typed = typed.lower().replace("_", "-").replace(" ", "-")
    aliases = {alias: name for name, each in LIKELIHOODS.items() for alias in each.aliases}
    return choose("likelihood", aliases.get(typed, typed), LIKELIHOODS)
