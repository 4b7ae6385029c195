from jaxpolio.cli.command import command
from jaxpolio.studies.options import OUTPUT

COMMAND = command(
    "reproduce",
    "reproduce",
    "[PAPER]",
    OUTPUT,
    "Set the papers' printed figures beside ours.\n\nPAPER is feng, alrawajeh, rafiq, angelika or bolarin.",
    "reproduce feng --out feng",
)
