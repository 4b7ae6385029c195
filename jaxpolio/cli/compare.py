from jaxpolio.cli.command import command
from jaxpolio.studies.options import COMMON, OUTPUT

COMMAND = command(
    "compare",
    "compare",
    "MODEL",
    ["steps", "scheme", *COMMON, "until", *OUTPUT],
    "Compare the fixed-step schemes at several step lengths.\n\n--scheme may list some of them, as in euler,nsfd.",
    "compare seiv --steps 0.1,1,10 --plot schemes.png",
)
