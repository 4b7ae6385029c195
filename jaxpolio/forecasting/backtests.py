"""Back-tests: how the same forecast would have done from each earlier period, beside the hubs' flat baseline."""

import numpy as np
import pandas as pd

from jaxpolio.fitting.draws import draw_posterior
from jaxpolio.fitting.pmmh import run_pmmh
from jaxpolio.fitting.priors import priors_of
from jaxpolio.forecasting.predictive import LEVELS, forecast_ode, forecast_stochastic
from jaxpolio.observation.problem import Problem
from jaxpolio.storage.forecast_records import BacktestRecord, ScoreRecord
from jaxpolio.support.errors import InputError
from jaxpolio.support.progress import progress

FIRST_CUT, MOST_CUTS = 4, 500  # periods
BASELINE_DRAWS = 40_000
LIKE_LENGTHS = 0.11  # the share by which months differ
LOW, MEDIAN, HIGH = (LEVELS.index(level) for level in (0.025, 0.5, 0.975))


def run_backtest(problem: Problem, ahead: int) -> BacktestRecord:
    """Forecast up to `ahead` periods from each cut of the data, and score those forecasts for each family of series."""
    rows = _backtest_table(problem, ahead)
    families = rows["series"].map({each.name: each.family for each in problem.series})
    series = {str(name): scores_of(own) for name, own in rows.groupby(families, sort=False)}
    return BacktestRecord(next(iter(series.values())), series, rows.to_dict("records"))


def split_testable(problems: dict[str, Problem], by: str | None) -> tuple[dict[str, Problem], dict[str, str]]:
    """The problems that can have a back-test, and the reason for each of the others."""
    errors = {}
    for name, problem in problems.items():
        try:
            _cuts_of(problem)
        except InputError as error:
            errors[name] = error
    if errors and (by is None or len(errors) == len(problems)):
        raise next(iter(errors.values()))
    kept = {name: problem for name, problem in problems.items() if name not in errors}
    long = {name for name in errors if problems[name].counts.shape[1] > MOST_CUTS}
    return kept, {name: f"too {'many' if name in long else 'few'} periods for a back-test" for name in errors}


def scores_of(rows: pd.DataFrame) -> ScoreRecord:
    return ScoreRecord(rows["score"].mean(), rows["baseline_score"].mean(), rows["covered"].mean(), len(rows))


def interval_score(quantiles: np.ndarray, count: float) -> float:
    """The weighted interval score (Bracher et al. 2021): twice the mean pinball loss, in the counts' own unit."""
    excess = count - quantiles
    return float(2 * np.mean(np.maximum(np.multiply(LEVELS, excess), np.subtract(LEVELS, 1) * excess)))


def baseline_quantiles(counts: np.ndarray, ahead: int, random: np.random.Generator) -> np.ndarray:
    """The hubs' flat baseline (Cramer et al. 2022), as [period ahead, level].

    It is a random walk from the last count. The steps are evenly spaced quantiles, linearly interpolated, of the past
    differences and their negatives. At each horizon the walks are shifted to have the last count as their median, and
    only then cut at 0.
    """
    last = np.flatnonzero(~np.isnan(counts))[-1]
    changes = np.diff(counts)[~np.isnan(np.diff(counts))]
    pool = np.sort(np.concatenate([changes, -changes])) if changes.size else np.zeros(1)
    steps = np.interp(np.linspace(0, len(pool) - 1, BASELINE_DRAWS), np.arange(len(pool)), pool)
    walks, rows = np.zeros(BASELINE_DRAWS), []
    for _ in range(len(counts) - 1 - last + ahead):
        walks += random.permutation(steps)
        rows.append(np.quantile(walks, LEVELS))
    spreads = np.array(rows[-ahead:])
    # Measurements that have been negative are not cut.
    return np.maximum(counts[last] + (spreads - spreads[:, [MEDIAN]]), 0 if np.nanmin(counts) >= 0 else -np.inf)


def _relative_lengths(problem: Problem) -> np.ndarray:
    """Each period's length over the usual one, or 1 if they are alike. The baseline scales a flow's counts by it."""
    lengths = problem.data[0].ends - problem.data[0].starts
    ratios = lengths / np.median(lengths)
    return np.where((np.abs(ratios - 1) <= LIKE_LENGTHS) | (ratios == 0), 1, ratios)


def _cuts_of(problem: Problem) -> list[int]:
    """The numbers of periods after which a forecast could have been made, and can now be scored."""
    counted = ~np.isnan(problem.counts)
    every_series_began = counted.cumsum(axis=1).all(axis=0)
    usable = counted.any(axis=0) & every_series_began
    cuts = [cut for cut in range(FIRST_CUT, counted.shape[1]) if usable[cut - 1]]
    if not 0 < len(cuts) <= MOST_CUTS:
        raise InputError(
            f"A back-test cuts the data after each period from the {FIRST_CUT}th on, and these {counted.shape[1]:,} "
            f"periods give {len(cuts):,} cuts. It needs 1 to {MOST_CUTS}: give more, or choose some with --from."
        )
    return cuts


def _backtest_table(problem: Problem, ahead: int) -> pd.DataFrame:
    """A row for each cut, series and period ahead that has a count."""
    cuts, rows = _cuts_of(problem), []
    with progress(len(cuts), "forecasts") as advance:
        for done, cut in enumerate(cuts, start=1):
            rows += _rows(problem, cut, min(ahead, problem.counts.shape[1] - cut))
            advance(done)
    if not rows:
        raise InputError("No count follows any cut of the back-test. Give more periods, or a larger --ahead.")
    return pd.DataFrame(rows)


def _forecast(past: Problem, whole: Problem, ahead: int) -> tuple[np.ndarray, bool]:
    """Its quantiles, and whether its posterior converged."""
    priors = priors_of(past)  # a default may depend on the counts' size, so it too is made from the past alone
    if not past.options.stochastic:
        draws, _ = draw_posterior(past, priors)
        return forecast_ode(whole, draws.values, ahead).quantiles, draws.converged
    pmmh = run_pmmh(past, priors)
    _, predictive = forecast_stochastic(whole, whole.model, pmmh.filtered_state, ahead)
    return predictive.quantiles, pmmh.draws.converged


def _rows(problem: Problem, cut: int, ahead: int) -> list[dict[str, object]]:
    past = problem.until_period(cut)
    ours, converged = _forecast(past, problem.until_period(cut + ahead), ahead)
    ends, rows = problem.data[0].table()["end"], []
    for observed, counts, quantiles in zip(problem.series, problem.counts, ours, strict=True):
        lengths = _relative_lengths(problem) if observed.summed else np.ones(len(counts))
        flat = baseline_quantiles((counts / lengths)[:cut], ahead, np.random.default_rng([problem.options.seed, 1, 3]))
        flat *= lengths[cut : cut + ahead, None]
        for step in np.flatnonzero(~np.isnan(counts[cut : cut + ahead])):
            count, (low, median, high) = counts[cut + step], quantiles[step, [LOW, MEDIAN, HIGH]]
            rows.append(
                {
                    "series": observed.name,
                    "cut": ends[cut - 1],
                    "horizon": step + 1,
                    "end": ends[cut + step],
                    "observed": count,
                    "low": low,
                    "median": median,
                    "high": high,
                    "covered": bool(low <= count <= high),
                    "score": interval_score(quantiles[step], count),
                    "baseline_score": interval_score(flat[step], count),
                    "converged": converged,
                }
            )
    return rows
