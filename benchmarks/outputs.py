"""What this tree prints and writes, beside an earlier commit: `python benchmarks/outputs.py COMMIT`.

For changes that users should not see. Both trees run the commands of outputs.txt, each in a copy of the tests' stored
files. Every difference in the text, the warnings, the exit code or a written file is shown, and the exit code is 1.
Times are left out. `--ignore KEY` leaves out a JSON key that is new.
"""

import argparse
import contextlib
import difflib
import hashlib
import io
import json
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from against import ROOT, processes_beside
from quick import parsed, sized

STORED = [ROOT / "tests/fixtures/format-1", ROOT / "tests/fixtures/release-0.2.0/stored"]
TIMES = re.compile(r"in [\d.,]+ s, after [\d.,]+ s|^Still .*\n", re.MULTILINE)
MOST_LINES = 30  # of each difference


def read_script():
    """The files that outputs.txt holds, by name, and its commands."""
    files, commands, name = {}, [], None
    for line in Path(__file__).with_suffix(".txt").read_text(encoding="utf-8").splitlines():
        if line.startswith("> "):
            files[name := line[2:]] = ""
        elif line.startswith("    "):
            files[name] += line[4:] + "\n"
        elif line and not line.startswith("#"):
            commands.append(line)
    return files, commands


def without_keys(value, keys):
    if isinstance(value, dict):
        return {key: without_keys(each, keys) for key, each in value.items() if key not in keys}
    return [without_keys(each, keys) for each in value] if isinstance(value, list) else value


def text_of(path, ignored):
    """A written file in a form whose differences can be read. Figures and other binary files are digests."""
    if path.suffix == ".json":
        return json.dumps(
            without_keys(json.loads(path.read_bytes()), ignored), indent=0, sort_keys=True, ensure_ascii=False
        )
    if path.suffix in (".csv", ".toml", ".html", ".py"):
        return path.read_text(encoding="utf-8").replace("><", ">\n<")
    return hashlib.sha256(path.read_bytes()).hexdigest()


def outputs_of(line, folder, ignored):
    """All that a command prints and writes in this folder, by the name of the stream or the file."""
    from jaxpolio.cli.main import run

    os.chdir(folder)
    before = set(Path().rglob("*"))
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = run(shlex.split(line))
    written = sorted(path for path in set(Path().rglob("*")) - before if path.is_file() and path.suffix != ".pyc")
    texts = {"exit code": str(code), "output": out.getvalue(), "warnings": err.getvalue()}
    texts |= {str(path): text_of(path, ignored) for path in written}
    return {name: TIMES.sub("", text).replace(folder, "") for name, text in texts.items()}


def differences(old, new):
    for name in dict.fromkeys([*old, *new]):
        before, after = (each.get(name, "(none)").splitlines() for each in (old, new))
        if before != after:
            lines = list(difflib.unified_diff(before, after, n=1, lineterm=""))[2:]
            yield "\n".join([f"  {name}:", *(f"    {line[:200]}" for line in lines[:MOST_LINES])])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="a regular expression that the commands must hold")
    parser.add_argument("--ignore", action="append", default=["seconds"], metavar="KEY")
    options = parsed(parser)
    files, commands = read_script()
    commands = [line for line in sized(commands, quick=commands[:3]) if re.search(options.only, line)]
    changed = 0
    with tempfile.TemporaryDirectory() as scratch, processes_beside(options.commit) as processes:
        folders = [Path(scratch, name) for name in ("new", "old")]
        for folder in folders:
            for stored in STORED:
                shutil.copytree(stored, folder, dirs_exist_ok=True)
            for name, text in files.items():
                (folder / name).write_text(text, encoding="utf-8")
        runs = [
            [process.submit(outputs_of, line, str(folder), options.ignore) for line in commands]
            for process, folder in zip(processes, folders, strict=True)
        ]
        for line, new, old in zip(commands, *runs, strict=True):
            if found := list(differences(old.result(), new.result())):
                changed += 1
                print(line, *found, sep="\n", flush=True)
    print(f"{len(commands) - changed} of {len(commands)} commands give the same as {options.commit}.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
