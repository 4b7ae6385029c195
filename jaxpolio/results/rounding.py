"""Numbers to the digits that are known of them, which their interval says."""

import math

from jaxpolio.results.display import show

FAR = 1e4  # times the rest of its interval, at which an estimate only stands for its domain's limit
PLAIN = 3  # significant digits, where there is no interval


def _power(number: float) -> int:
    return math.floor(math.log10(abs(number)))


def _at_place(number: float, place: int) -> str:
    """Format a number to the digit that is worth 10 to the power `place`."""
    if not math.isfinite(number):
        return "–" if math.isnan(number) else "infinity" if number > 0 else "-infinity"
    if not (rounded := round(number, -place)):
        return "0"
    if not 1e-5 <= abs(rounded) < 1e13:
        return f"{rounded:.{max(_power(rounded) - place, 0)}e}"
    return f"{rounded:,.{max(-place, 0)}f}"


def round_to_interval(value: float, low: float, high: float, counted: bool = False) -> tuple[str, str, str]:
    """Format a value and its interval's ends to the digits that the interval's width justifies.

    That is the first digit of half the width, or its second if the first is 1, and two digits at least. What is
    `counted`, as people are, has no fractions unless all three numbers are under 10.
    """
    value, low, high = numbers = [float(each) for each in (value, low, high)]
    sizes = [abs(each) for each in numbers if math.isfinite(each)]
    arms = [arm for arm in (value - low, high - value) if math.isfinite(arm)]
    reach = sum(arms) / max(len(arms), 1)

    def place(number: float) -> int:
        if not (number and math.isfinite(number)):
            return 0
        own = min(_power(reach / 2), _power(number) - 1) if reach > 1e-6 * abs(value) else _power(number) + 1 - PLAIN
        return max(own, 0 if max(sizes) >= 10 or number.is_integer() else -1) if counted else own

    first, second, third = (_at_place(each, place(each)) for each in numbers)
    return first, second, third


def round_estimate(value: float, low: float, high: float) -> tuple[str, str, str]:
    """As `round_to_interval`, for a maximum-likelihood estimate, which may lie at a limit of its domain.

    An open end of the interval is that limit. JSON has no infinity, so a saved fit has NaN there.
    """
    low, high = (0.0 if abs(low) < 1e-290 else low), (math.inf if math.isnan(high) and math.isfinite(low) else high)
    if high == math.inf and 0 < FAR * low < value:
        value = math.inf
    elif low == 0 and FAR * value < high < math.inf:
        value = 0
    elif high == 1 and FAR * (1 - value) < 1 - low:
        value = 1
    if value == math.inf:
        return "infinity", show(float(low), 2), "infinity"
    return round_to_interval(value, low, high)


def with_interval(texts: tuple[str, str, str], words: str = "95% interval ", noun: str = "") -> str:
    """Join the texts of a value and its interval, as in "3 (95% interval 2 to 5)". One of no width is left out."""
    value, low, high = texts
    value = f"{value} {noun}".strip()
    if low == high:
        return value
    return f"{value} ({words}{low} or more)" if high == "infinity" else f"{value} ({words}{low} to {high})"
