"""How long a user waits: `python benchmarks/waiting.py`. Each command is a whole process, and they take turns."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from quick import parsed, sized

TURNS = sized(5, quick=1)
COMMANDS = [
    ["simulate", "sir"],
    ["ensemble", "demo", "--plot", "demo.png", "--overwrite"],
    ["analyze", "endgame"],
    ["analyze", Path(__file__).resolve().with_name("age_groups.py")],
    ["simulate", "sir", "--scheme", "kvaerno5"],
    ["analyze", "nigeria_north"],
    ["reproduce"],
]


def seconds(words):
    """The first time, and then again with the code that it kept. A quick run gives the first for both."""
    with tempfile.TemporaryDirectory() as folder:
        line, environment = [sys.executable, "-m", "jaxpolio", *words], os.environ | {"JAXPOLIO_CACHE": folder}
        marks = [time.perf_counter()]
        for _ in range(sized(2, quick=1)):
            subprocess.run(line, cwd=folder, env=environment, capture_output=True, check=True)
            marks.append(time.perf_counter())
    return np.diff(marks)[[0, -1]]


def main():
    parsed(argparse.ArgumentParser(description=__doc__))
    times = np.array([[seconds(words) for words in COMMANDS] for _ in range(TURNS)])  # [turn, command, first or again]
    ratios = np.median(times[:, :, 0] / times[:, :1, 0], axis=0)
    print("| Command | Seconds | Times `simulate sir` | Seconds when run again |\n| --- | --: | --: | --: |")
    for words, (first, again), ratio in zip(COMMANDS, np.median(times, axis=0), ratios, strict=True):
        print(f"| `{' '.join(Path(word).name for word in words)}` | {first:.1f} | {ratio:.1f} | {again:.1f} |")


if __name__ == "__main__":
    main()
