from jaxpolio.cli.command import STEPPING, command
from jaxpolio.studies.options import COMMON, OUTPUT

COMMAND = command(
    "analyze",
    "analyze",
    "MODEL",
    ["threshold", "sweep", *COMMON, *STEPPING, *OUTPUT],
    "Give R0, its sensitivities, and the equilibria with their stability.",
    "analyze seiv --threshold vaccination --sweep transmission=0:4 --plot r0.png",
)
