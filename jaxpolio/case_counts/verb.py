"""`read_cases`, which is `data` on the command line: a case file as a fit would see it."""

from jaxpolio.case_counts.diagnostics import saved_samples_warning
from jaxpolio.case_counts.result import Cases, CasesData
from jaxpolio.data.cases import names_samples, read_case_records, read_periods
from jaxpolio.options.signatures import ReadCasesOptions
from jaxpolio.support.diagnostics import Diagnostic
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
    diagnostics = series.diagnostics + (_lost_sample_warnings(options) if options.out else [])
    return Cases(CasesData(series.table(), series, diagnostics=diagnostics))


def _lost_sample_warnings(options: ReadCasesOptions) -> list[Diagnostic]:
    """A saved table has periods, at whose ends a fit would read a compartment."""
    records = read_case_records(options.file, options, [], samples=True)
    dates = records.columns[0]
    return [saved_samples_warning(dates, records.name or "cases")] if records.sampled and names_samples(dates) else []
