from jaxpolio.cli.command import command
from jaxpolio.studies.options import OUTPUT

COMMAND = command(
    "models",
    "describe",
    "[MODEL]",
    ["preset", *OUTPUT],
    "List the built-in models and studies, or describe one model.",
    "models seiv --plot diagram.png",
)
