"""The observation model: from a trajectory to expected counts, to a log-likelihood, and to simulated counts.

It is what pomp calls the measurement model. The maximum, the posterior, the particle filter, forecasts, the ArviZ
export and `jp.log_likelihood` all use it.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.engine.batches import on_cpu_in_float64
from jaxpolio.numerics.arrays import Array, Numbers, sum_terms
from jaxpolio.observation.likelihoods import LIKELIHOODS, Likelihood
from jaxpolio.observation.series import Observed, terms_of
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED

SATURATED_BATCH = 64  # sets of values in one call of the saturated log-likelihood, so that it compiles once
TILE = 512  # counts in one call of a density and its gradient, for the same reason


@dataclasses.dataclass(frozen=True)
class ObservationModel:
    """How a model's trajectory gives rise to counts. Each tuple has an item for each series.

    It is hashable, and compares by its structure alone, so that one compiled kernel serves for any values. Methods
    that are called traceable also run inside such a kernel. `values` maps names to arrays [member].
    """

    series: tuple[Observed, ...]
    likelihoods: tuple[str, ...]  # names in LIKELIHOODS
    reporting: tuple[tuple[str, ...], ...]  # the name of its reporting, or the keys of that schedule's levels
    dispersion: tuple[str, ...]  # the name of its dispersion
    read_at_start: tuple[bool, ...]  # of each period, and not at its end
    # Each reporting and dispersion that is not free. Traceable methods must not read it.
    fixed: Mapping[str, float] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that all series share. This is the only place that assumes that they do."""
        (name,) = set(self.likelihoods)
        return LIKELIHOODS[name]

    def with_likelihood(self, name: str) -> "ObservationModel":
        return dataclasses.replace(self, likelihoods=(name,) * len(self.series))

    # From a trajectory to expected counts

    def saved_terms(self, model: Model) -> tuple[str, ...]:
        """The flows and compartments that a kernel must save."""
        families = dict.fromkeys(each.family for each in self.series)
        return tuple(dict.fromkeys(term for family in families for term in terms_of(model, family)))

    def relative_tolerance_flags(
        self, rows: Sequence[str], counts: np.ndarray, places: np.ndarray, times: int
    ) -> np.ndarray:
        """Flags [row, time], which are 1 where an observed row is compared with a count [series, period] above 0.

        The likelihood of such a count depends on the logarithm of what is expected, so that needs relative accuracy.
        """
        flags, row_of = np.zeros((len(rows), times)), {name: row for row, name in enumerate(rows)}
        for observed, (_, ends), own in zip(self.series, places, counts, strict=True):
            flags[np.ix_([row_of[term] for term in observed.terms], ends[own > 0])] = 1
        return flags

    def expected_before_reporting(self, saved: Sequence[str], paths: np.ndarray, places: np.ndarray) -> np.ndarray:
        """What each series has in each period before reporting, [series, period, ...], from paths [time, row, ...].

        The paths hold each flow's total since the time before. `places` is as `Problem.places` gives it.
        """
        rows, row_of = [], {name: row for row, name in enumerate(saved)}
        for observed, (starts, ends) in zip(self.series, places, strict=True):
            found = observed.total(lambda term: paths[ends, row_of[term]])  # noqa: B023
            if observed.summed:
                found[starts == ends] = 0
            rows.append(found)
        return np.array(rows)

    def weighted_reporting(self, values: Mapping[str, Any], weights: Mapping[str, Any]) -> list[Any]:
        """Each series' reported share: the sum of its reporting's levels times their weights. It is traceable."""
        shares = {
            keys: sum_terms([values[key] * weights[key] for key in keys]) for keys in dict.fromkeys(self.reporting)
        }
        return [shares[keys] for keys in self.reporting]

    def reported_shares(self, values: Mapping[str, np.ndarray], weights: Mapping[str, np.ndarray]) -> np.ndarray:
        """The shares that are reported, in a shape that broadcasts to [series, period, member].

        `weights` is as `Problem.schedule_weights` gives it.
        """
        if not weights:
            return self._by_series([name for (name,) in self.reporting], values)
        columns = {key: each[:, None] for key, each in weights.items()}
        return np.array(np.broadcast_arrays(*self.weighted_reporting({**self.fixed, **values}, columns)))

    def dispersions(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each series' dispersion, as [series, 1, member]. With no values there is one member."""
        return self._by_series(self.dispersion, values)

    def _by_series(self, names: Sequence[str], values: Mapping[str, np.ndarray]) -> np.ndarray:
        members = len(next(iter(values.values()), [0]))
        rows = [values[name] if name in values else np.full(members, self.fixed[name]) for name in names]
        return np.array(rows)[:, None]

    # From expected counts to a log-likelihood. A count that is NaN is missing, and adds 0.

    def log_densities(self, counts: Array, expected: Numbers, dispersions: Numbers) -> jax.Array:
        """The log-density of each count, for arrays that broadcast together. It is traceable and differentiable."""
        present = ~jnp.isnan(counts)
        return jnp.where(present, self.likelihood.log_density(jnp.where(present, counts, 0), expected, dispersions), 0)

    def log_densities_and_gradients(
        self, counts: np.ndarray, expected: np.ndarray, dispersions: np.ndarray
    ) -> np.ndarray:
        """The log-densities, and their derivatives by the expected count and by the dispersion, as [3, ...]."""
        stacked = np.array(np.broadcast_arrays(np.nan_to_num(counts), expected, dispersions), float)
        size, results, compiled = stacked[0].size, [], _value_and_gradient(self.likelihood)
        flat = np.pad(stacked.reshape(3, size), ((0, 0), (0, -size % TILE)), constant_values=1)
        with jax.enable_x64(True):
            for first in range(0, size, TILE):
                value, gradients = compiled(*flat[:, first : first + TILE])
                results.append(np.array([np.asarray(each) for each in (value, *gradients)]))
        return np.where(~np.isnan(counts), np.hstack(results)[:, :size].reshape(stacked.shape), 0)

    def relative_log_densities(self, counts: Array, expected: Array, dispersions: Array) -> jax.Array:
        """Each log-density less the saturated model's, which expects just the count. It is traceable."""
        return _relative_log_densities(self.likelihood, counts, expected, dispersions)

    def saturated_log_likelihood(self, counts: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """For each member, the log-likelihood of counts [series, period] if the model expected just those."""
        distinct, places = np.unique(self.dispersions(values), axis=2, return_inverse=True)
        saturated = functools.partial(_saturated_total, self.likelihood, *_distinct_counts(counts))
        with on_cpu_in_float64():
            parts = [
                saturated(distinct.take(range(first, first + SATURATED_BATCH), 2, mode="clip"))
                for first in range(0, distinct.shape[2], SATURATED_BATCH)
            ]
            return np.concatenate([np.broadcast_to(part, SATURATED_BATCH) for part in parts])[places.ravel()]

    def log_likelihood_of(self, counts: np.ndarray) -> Callable[[np.ndarray, Mapping[str, np.ndarray]], np.ndarray]:
        """The log-likelihood [member] of counts [series, period], as a function of expected counts and of values.

        The expected counts are [series, period, member], and none is taken to be below `SMALLEST_EXPECTED`.
        """
        total = functools.partial(_total, self.likelihood, counts[..., None], *_distinct_counts(counts))

        def log_likelihood(expected: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(total(expected, self.dispersions(values)))

        return log_likelihood

    # From expected counts to simulated counts

    def simulate(
        self, values: Mapping[str, np.ndarray], expected: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Draw a count about each expected count [series, period, member]."""
        dispersions = np.broadcast_to(self.dispersions(values), expected.shape)
        with np.errstate(all="ignore"):
            return self.likelihood.draw(random, expected, dispersions).astype(float)

    def simulate_where_finite(
        self, values: Mapping[str, np.ndarray], expected: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """As `simulate`, with NaN where the expected count is not finite."""
        finite = np.isfinite(expected)
        return np.where(finite, self.simulate(values, np.where(finite, expected, 0), random), np.nan)

    def quantiles(self, samples: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """The quantiles [..., level] of simulated counts, along their last axis. Those of whole counts are whole."""
        if self.likelihood.is_discrete:
            return np.moveaxis(np.quantile(samples, levels, axis=-1, method="inverted_cdf"), 0, -1)
        return np.moveaxis(np.quantile(samples, levels, axis=-1), 0, -1)

    def predictive_bands(
        self, values: Mapping[str, np.ndarray], expected: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The mean expected count and the 95% band of a new count, as [(mean, low, high), series × period].

        `expected` is [series, period, particle]. Particles for which it is NaN are left out.
        """
        counts = self.simulate_where_finite(values, expected, random)
        rows = np.full((3, expected[..., 0].size), np.nan)
        pairs = zip(*(each.reshape(rows.shape[1], -1) for each in (expected, counts)), strict=True)
        for place, (own, simulated) in enumerate(pairs):
            if (usable := np.isfinite(own)).any():
                rows[:, place] = own[usable].mean(), *self.quantiles(simulated[usable], (0.025, 0.975))
        return rows


@functools.cache
def _value_and_gradient(likelihood: Likelihood) -> Callable[..., tuple[jax.Array, tuple[jax.Array, jax.Array]]]:
    return jax.jit(jax.vmap(jax.value_and_grad(likelihood.log_density, (1, 2))))


def _relative_log_densities(likelihood: Likelihood, counts: Array, expected: Array, dispersions: Array) -> jax.Array:
    return jnp.where(counts == counts, likelihood.relative_log_density(counts, expected, dispersions), 0)


def _distinct_counts(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' different counts, and how often each occurs, as [series, count, 1]. The rest is padding."""
    found = [np.unique(row[~np.isnan(row)], return_counts=True) for row in counts]
    # A power of 2, so that a back-test compiles no more often.
    width = min(1 << max(len(numbers) for numbers, _ in found).bit_length(), counts.shape[1])
    numbers, repeats = np.ones((len(counts), width, 1)), np.zeros((len(counts), width, 1))
    for row, (own, times) in enumerate(found):
        numbers[row, : len(own), 0], repeats[row, : len(own), 0] = own, times
    return numbers, repeats


@functools.partial(jax.jit, static_argnums=0)
def _saturated_total(likelihood: Likelihood, distinct: Array, repeats: Array, dispersions: Array) -> jax.Array:
    return jnp.sum(repeats * likelihood.log_density(distinct, distinct, dispersions), axis=(0, 1))


@functools.partial(jax.jit, static_argnums=0)
def _total(
    likelihood: Likelihood, counts: Array, distinct: Array, repeats: Array, means: Array, dispersions: Array
) -> jax.Array:
    """The saturated log-likelihood less a shortfall, so that slow log-gammas are taken only of the distinct counts."""
    terms = _relative_log_densities(likelihood, counts, jnp.maximum(means, SMALLEST_EXPECTED), dispersions)
    return terms.sum(axis=(0, 1)) + _saturated_total(likelihood, distinct, repeats, dispersions)
