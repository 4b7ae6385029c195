from jaxpolio.cli.command import STEPPING, command
from jaxpolio.studies.options import COMMON, OUTPUT

COMMAND = command(
    "sensitivity",
    "sensitivity",
    "MODEL",
    ["vary", "outcome", "members", "seed", *COMMON, *STEPPING, "kernel", "threads", *OUTPUT],
    "Rank values by how much they matter over their whole ranges.",
    "sensitivity seiv --vary all=20% --outcome final_I --plot sobol.png",
)
