"""Whether a model that was fitted, by its maximum or its posterior, describes the counts at all."""

import numpy as np

from jaxpolio.inference.likelihoods import LIKELIHOODS

NO_OVERDISPERSION = "No overdispersion was found"  # which weakens no estimate


def count_warnings(counts: np.ndarray, expected: np.ndarray, band: np.ndarray, likelihood: str) -> list[str]:
    """`band` has the low and the high end for each count."""
    present, warnings = ~np.isnan(counts), []
    counts, expected, (low, high) = counts[present], expected[present], band[:, present]
    if counts.any() and not 1 / 3 < (ratio := expected.sum() / counts.sum()) < 3:
        warnings.append(
            f"The model expects {ratio:.2g} times the counts that were seen, so it does not fit. Set or free "
            "`reporting`, or free more values."
        )
    by_chance = 0.05 + 0.7 / len(counts) ** 0.5
    if (outside := np.mean((counts < low) | (counts > high))) > by_chance:
        warnings.append(
            f"{outside:.0%} of the counts lie outside their 95% band: the model misses them, and the intervals are "
            "too narrow."
        )
    return warnings + fraction_warnings(counts, likelihood)


def fraction_warnings(counts: np.ndarray, likelihood: str) -> list[str]:
    message = "Some counts are not whole numbers. For rates or shares, use --likelihood normal."
    return [message] if LIKELIHOODS[likelihood].whole and np.nan_to_num(counts % 1).any() else []
