from jaxpolio.cli.command import READING, STEPPING, command
from jaxpolio.studies.options import COMMON, OUTPUT

MEMBERS = ("vary", "table", "members", "seed", "sampler", "outcomes", "derivatives", "keep", "stochastic")
RUNNING = ("check", "kernel", "device", "precision", "threads", "cluster")

COMMAND = command(
    "ensemble",
    "ensemble",
    "MODEL",
    [*MEMBERS, *COMMON, *STEPPING, *RUNNING, *READING, *OUTPUT],
    "Run many parameter sets, and summarise their outcomes.\n\n--out is a folder. A broken run resumes in it.",
    "ensemble seiv --vary all=20% --members 1000000 --plot fan.png",
    keep_members=False,
)
