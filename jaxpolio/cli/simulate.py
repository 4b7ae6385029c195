from jaxpolio.cli.command import STEPPING, command
from jaxpolio.studies.options import COMMON, OUTPUT

COMMAND = command(
    "simulate",
    "simulate",
    "MODEL",
    [*COMMON, *STEPPING, "check", "sensitivity", "stochastic", "seed", *OUTPUT],
    "Solve a model for one set of parameters.",
    "simulate sir --preset vaccinated --set transmission=0.2 --plot sir.png",
)
