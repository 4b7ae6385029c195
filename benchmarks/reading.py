"""Reading large case files: `python benchmarks/reading.py [--repeats N] [--all] [--json]`.

`jaxpolio data` and `pandas.read_csv` with parsed dates take turns, each as a whole process, start-up included. Each
figure is a median. On a busy machine, go by the CPU time. It needs Linux or macOS.
"""

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from quick import parsed, sized

CASES, DAYS = sized((1_000_000, 90_000), quick=(1000, 1000))
ISO = "%Y-%m-%d"


class File(NamedTuple):
    rows: int
    listed: bool  # a row a case
    dates: str = ISO
    quoted: bool = False
    texts: bool = False  # names, places and remarks
    exit_code: int = 0


FILES = {
    "90,000 days": File(DAYS, listed=False),
    "200,000 days, refused": File(200_000, listed=False, exit_code=2),
    "a million cases": File(CASES, listed=True),
}
MORE_FILES = {
    "90,000 days, day first": File(DAYS, listed=False, dates="%d/%m/%Y"),
    "90,000 days, months named": File(DAYS, listed=False, dates="%d %b %Y"),
    "a million cases, quoted": File(CASES, listed=True, quoted=True),
    "a million cases, day first": File(CASES, listed=True, dates="%d/%m/%Y"),
    "a million cases, with the time": File(CASES, listed=True, dates=f"{ISO} %H:%M:%S"),
    "a million cases, with text": File(CASES, listed=True, texts=True),
}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def write(file: File, path: Path) -> None:
    import csv

    import numpy as np
    import pandas as pd

    random = np.random.default_rng(0)
    if file.listed:
        onsets = np.datetime64("2019-01-01") + random.integers(0, 1500 * 86_400, file.rows).astype("timedelta64[s]")
        columns = {"id": np.arange(1, file.rows + 1), "date": onsets, "age": random.integers(0, 15, file.rows)}
        columns["sex"] = random.choice(["F", "M"], file.rows)
    else:
        columns = {"date": np.datetime64("1700-01-01") + np.arange(file.rows), "cases": random.poisson(20, file.rows)}
    if file.texts:
        columns["epid"] = [f"NIE-KNS-{number:07}" for number in range(file.rows)]
        columns["district"] = random.choice(["Kano", "Ségou", "N'Djamena", "Dar es Salaam"], file.rows)
        columns["remark"] = random.choice(["", "fever, then paralysis", "lost"], file.rows)
    quoting = csv.QUOTE_ALL if file.quoted else csv.QUOTE_MINIMAL
    pd.DataFrame(columns).to_csv(path, index=False, date_format=file.dates, quoting=quoting)


def cost(arguments: list[str], exit_code: int) -> Cost:
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
    if process.returncode != exit_code:
        raise SystemExit(f"{arguments} ended with {process.returncode}, not {exit_code}.")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6)


def compare(file: File, path: Path, repeats: int, as_json: bool) -> tuple[Cost, Cost]:
    """jaxpolio's cost, and pandas'."""
    ours = ["-m", "jaxpolio", "data", str(path), *["--count", "rows"] * file.listed, *["--json"] * as_json]
    peer = ["-c", f"import pandas; pandas.read_csv({str(path)!r}, parse_dates=['date'], date_format={file.dates!r})"]
    turns = [(cost(ours, file.exit_code), cost(peer, 0)) for _ in range(repeats)]
    medians = [Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*turns, strict=True)]
    return medians[0], medians[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--all", action="store_true", help="add quoted cells, other dates and columns of text")
    parser.add_argument("--json", action="store_true", help="have jaxpolio print every period as JSON")
    options = parsed(parser)
    print("| File | MB | Seconds | pandas | Ratio | CPU seconds | pandas | Ratio | Peak MB | pandas |")
    print("| --- " * 10 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for name, file in (FILES | MORE_FILES if options.all else FILES).items():
            # A child's peak memory starts from its parent's, so this process stays small.
            writer = multiprocessing.Process(target=write, args=(file, path))
            writer.start()
            writer.join()
            ours, peer = compare(file, path, sized(options.repeats, quick=1), options.json)
            times = [f"{a:.2f} | {b:.2f} | {a / b:.1f}" for a, b in zip(ours[:2], peer[:2], strict=True)]
            memory = f"{ours.megabytes:.0f} | {peer.megabytes:.0f}"
            print(f"| {name} | {path.stat().st_size / 1e6:.1f} | {' | '.join(times)} | {memory} |", flush=True)


if __name__ == "__main__":
    main()
