"""The wording of all the warnings about a study's campaigns."""

from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing
from jaxpolio.tables.dates import Timeline


def late_campaigns(timeline: Timeline, times: list[float], end: float) -> Diagnostic:
    late, last = listing(map(timeline.stamp, times)), timeline.stamp(end)
    message = f"The campaigns at {late} come after the end, {last}, so they do nothing. Give a later --until."
    return warning("late_campaign", message, count=len(times), first=min(times), end=end)


def past_campaigns_dropped(when: str) -> Diagnostic:
    """`when` lists their dates or times."""
    message = (
        f"The fit's past campaigns at {when} are left out too, by keep_campaigns = false or by a scenario's own "
        "campaigns. So this changes the past, and not only the plans. To keep them, list them again, or set "
        "keep_campaigns = true."
    )
    return warning("past_campaigns_dropped", message, when=when)
