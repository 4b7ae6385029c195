import click

from jaxpolio.cli.command import command
from jaxpolio.studies.options import COMMON

COMMAND = command(
    "report",
    "write_report",
    "STUDY [FILE]",
    [*COMMON, "until", "vary", "members", "seed", "observe", "free", "overwrite"],
    "Write one self-contained HTML page about a study or a model.\n\nWith a case FILE, the page has the fit too.",
    "report nigeria-2021 --out nigeria.html",
)
COMMAND.params.insert(2, click.Option(["--out"], metavar="FILE.html", required=True, help="Where to write the page."))
