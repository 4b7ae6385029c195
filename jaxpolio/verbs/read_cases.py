"""`read_cases`, which is `data` on the command line: a case file as a fit would see it."""

from jaxpolio.data.cases import read_periods
from jaxpolio.options.signatures import ReadCasesOptions
from jaxpolio.results.case_counts import Cases
from jaxpolio.verbs.calling import verb


@verb(ReadCasesOptions)
def read_cases(options: ReadCasesOptions) -> Cases:
    """Read a case file, a DataFrame or a dict of columns into periods with counts.

    Returns:
        The `periods`, each with its start, its end and its count.

    Example:
        >>> cases = jp.read_cases({"month": ["2021-01", "2021-02"], "cases": [3, 8]})
        >>> cases.periods["end"].tolist()
        ['2021-01-31', '2021-02-28']
    """
    series = read_periods(options.file, options)[""]
    return Cases(series.table(), series.warnings, series)
