"""`--quick`, with which the tests see that a benchmark still runs: tiny sizes and one turn, but the same checks."""

import argparse
import sys
from typing import TypeVar

Size = TypeVar("Size")

# Read here, not from a parser, since sizes are set on import, and also in the processes that a benchmark spawns.
QUICK = "--quick" in sys.argv
NOTICE = "This is a quick run, at tiny sizes. Its figures mean nothing."
FEW_MEMBERS = 384  # whole batches for every contender


def sized(full: Size, *, quick: Size) -> Size:
    return quick if QUICK else full


def few(members: int) -> int:
    return sized(members, quick=min(members, FEW_MEMBERS))


def tried(*settings):
    """The settings among which a peer's best is sought."""
    return sized(settings, quick=settings[:1])


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The command line, which may have `--quick` beside the parser's own options."""
    parser.allow_abbrev = False
    parser.add_argument("--quick", action="store_true", help="only see that it runs: tiny sizes, and one turn")
    options = parser.parse_args()
    if QUICK:
        options.turns = 1
        print(NOTICE, end="\n\n", flush=True)
    return options
