"""How counts scatter about what the model expects. Log-likelihoods include all constants."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxpolio.core.numeric import Numbers
from jaxpolio.support.errors import choose


def _log_power(count: Numbers, mean: Numbers) -> jax.Array:
    """log(m^y / y!): 0 where none are expected and none seen, and −∞ where some are seen. No gradient is NaN."""
    term = count * jnp.log(jnp.where(mean > 0, mean, 1)) - gammaln(count + 1)
    return jnp.where((mean <= 0) & (count > 0), -jnp.inf, term)


def poisson(count: Numbers, mean: Numbers, _: Numbers | None = None) -> jax.Array:
    return _log_power(count, mean) - mean


def negative_binomial(count: Numbers, mean: Numbers, k: Numbers) -> jax.Array:
    """With variance m + m²/k, and Stirling's series for a large k, where log-gammas would cancel."""
    small, large = jnp.where(k < 100, k, 100.0), jnp.where(k < 100, 100.0, k)
    direct = gammaln(count + small) - gammaln(small) - count * jnp.log(small)
    both = count + large
    stirling = (
        (both - 0.5) * jnp.log1p(count / large) - count + (1 / both - 1 / large) / 12 - (both**-3 - large**-3) / 360
    )
    return _log_power(count, mean) + jnp.where(k < 100, direct, stirling) - (k + count) * jnp.log1p(mean / k)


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


class Likelihood(NamedTuple):
    """All that a fit knows of one. The first four functions end with the mean and the dispersion."""

    density: Callable[[Numbers, Numbers, Numbers], jax.Array]  # its logarithm, at a count
    # That less its highest, where the mean is the count. It has no log-gammas, so the native kernel can compute it.
    relative: Callable[[Numbers, Numbers, Numbers], jax.Array]
    variance: Callable[[np.ndarray, np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]
    # Its starting value, from the size of a typical count. It is None where there is no dispersion.
    dispersion: Callable[[float], float] | None
    # Either counts are whole, and any dispersion is a k; or they are measurements, and it is a standard deviation.
    whole: bool
    prior: Callable[[float], str] | None = None  # of the dispersion, from the size of a typical count


LIKELIHOODS = {
    "negative-binomial": Likelihood(
        density=negative_binomial,
        relative=_relative_negative_binomial,
        variance=lambda mean, k: mean + mean * mean / k,
        draw=lambda random, mean, k: _draw_counts(random, mean * random.gamma(k, 1 / k, mean.shape)),
        dispersion=lambda _: 10.0,
        whole=True,
        prior=lambda _: "loguniform(1,1000)",
    ),
    "poisson": Likelihood(
        density=poisson,
        relative=lambda count, mean, _: _log_ratio(count, mean) - (mean - count),
        variance=lambda mean, _: mean,
        draw=lambda random, mean, _: _draw_counts(random, mean),
        dispersion=None,
        whole=True,
    ),
    "normal": Likelihood(
        density=normal,
        relative=lambda count, mean, sd: -0.5 * jnp.square((count - mean) / sd),
        variance=lambda mean, sd: sd * sd + 0 * mean,
        draw=lambda random, mean, sd: random.normal(mean, sd),
        dispersion=lambda size: size / 10,
        whole=False,
        prior=lambda size: f"lognormal({abs(size) / 10:.3g},2)",
    ),
    "lognormal": Likelihood(
        density=lognormal,
        relative=_relative_lognormal,
        variance=lambda median, sd: (median * sd) ** 2,
        draw=lambda random, median, sd: median * random.lognormal(0, sd, median.shape),
        dispersion=lambda _: 0.3,
        whole=False,
        prior=lambda _: "lognormal(0.3,1.5)",
    ),
}


OTHER_NAMES = dict.fromkeys(("negbin", "nb", "nbinom"), "negative-binomial") | {"log-normal": "lognormal"}


def likelihood_name(name: str) -> str:
    name = name.lower().replace("_", "-").replace(" ", "-")
    return choose("likelihood", OTHER_NAMES.get(name, name), LIKELIHOODS)
