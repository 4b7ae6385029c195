"""This tree beside an earlier commit: `python benchmarks/against.py COMMIT [--only accuracy,stochastic]`.

Each has a process of its own, with the same libraries and the same program. They take turns.
"""

import argparse
import contextlib
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

from quick import few, parsed

ROOT = Path(__file__).resolve().parents[1]
WORKLOADS = {
    "pure": lambda ours: ours.pure(few(2**16)).turn,
    "pure gradients": lambda ours: ours.pure_gradients(few(2**13)).turn,
    "30 compartments": lambda ours: ours.other_model_pure(ours.ages_model(), few(2**10)).turn,
    "accuracy": lambda ours: ours.turn_of("seiv", few(2_000_000), every=1),
    "stochastic": lambda ours: ours.turn_of("outbreak", few(100_000), vary={}, stochastic=True, dt=1),
}


def use_tree(tree):
    sys.path.insert(0, str(tree))
    import jaxpolio

    assert Path(jaxpolio.__file__).is_relative_to(tree), jaxpolio.__file__


@cache
def ready(name):
    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    import ours

    return WORKLOADS[name](ours)


def turn(name):
    return ready(name)()


@contextlib.contextmanager
def processes_beside(commit):
    """Two pools of one process: the first imports this tree, and the second that of the commit."""
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        spawn = multiprocessing.get_context("spawn")
        new, old = (ProcessPoolExecutor(1, spawn, use_tree, (tree,)) for tree in (ROOT, earlier))
        with new, old:
            yield new, old


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default=",".join(WORKLOADS))
    parser.add_argument("--turns", type=int, default=5)
    options = parsed(parser)
    print(f"| Workload | Members a second | At {options.commit} | Ratio |\n| --- | --: | --: | --: |")
    with processes_beside(options.commit) as processes:
        for name in options.only.split(","):
            rounds = [[each.submit(turn, name).result() for each in processes] for _ in range(options.turns)]
            now, then, ratio = map(statistics.median, zip(*((a, b, a / b) for a, b in rounds), strict=True))
            print(f"| {name} | {now:,.0f} | {then:,.0f} | {ratio:.3g} |", flush=True)


if __name__ == "__main__":
    main()
