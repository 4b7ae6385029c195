from jaxpolio.cli.command import READING, command
from jaxpolio.studies.options import OUTPUT

COMMAND = command(
    "data",
    "read_cases",
    "FILE",
    ["time", "count", "where", "from", "to", "cumulative", "dates", "weeks", "date_marks", *READING, *OUTPUT],
    "Show a case file as the periods and counts that a fit would use.",
    "data cases.csv --where country=Nigeria --from 2021-03 --plot cases.png",
)
