from jaxpolio.cli.command import READING, command
from jaxpolio.studies.options import COMMON, OUTPUT

FITTING = ("observe", "free", "likelihood", "profile", "by", "starts", "seed")
CHOOSING = ("time", "count", "where", "from", "to", "cumulative", "dates", "weeks", "date_marks")

COMMAND = command(
    "fit",
    "fit",
    "MODEL [FILE]",
    [*FITTING, *CHOOSING, *READING, *(name for name in COMMON if name != "fit"), "dt", "tolerance", "scheme", *OUTPUT],
    "Fit a model to case counts.\n\nSave it with --out fit.json, and forecast with `jaxpolio ensemble fit.json`.",
    "fit outbreak cases.csv --free reproduction_number,S,I --plot fit.png",
)
