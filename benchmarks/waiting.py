"""How long a user waits: `python benchmarks/waiting.py`. Each command is a whole process, and they take turns."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TURNS = 5
COMMANDS = [
    ["simulate", "sir"],
    ["ensemble", "demo", "--plot", "demo.png", "--overwrite"],
    ["analyze", "endgame"],
    ["analyze", Path(__file__).resolve().with_name("age_groups.py")],
    ["simulate", "sir", "--scheme", "kvaerno5"],
    ["reproduce"],
]


def seconds(words, folder):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "jaxpolio", *words], cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - began


def main():
    with tempfile.TemporaryDirectory() as folder:
        rounds = [[seconds(words, folder) for words in COMMANDS] for _ in range(TURNS)]
    print("| Command | Seconds | Times the first |\n| --- | --: | --: |")
    for place, words in enumerate(COMMANDS):
        own, ratio = (
            statistics.median(each[place] / (each[0] if scaled else 1) for each in rounds) for scaled in (0, 1)
        )
        print(f"| `{' '.join(Path(word).name for word in words)}` | {own:.1f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
