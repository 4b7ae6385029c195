"""The blocks and commands of the README and the docs, and the rule that says which test runs each command."""

import re
import shlex
import shutil
import textwrap
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]

# For the lines of `console` blocks, and commands in the prose. The first that matches holds, and to match none fails.
RULES = {
    # Only these do not run, and a `python` block that starts a SLURMCluster. test_docs.py checks their options.
    "needs a GPU": r".*--device gpu.*|CUDA_VISIBLE_DEVICES=.*|pip install \.\[cuda\]|make gpu",
    # test_docs_benchmarks.py
    "benchmark": r"python benchmarks/\w+\.py( .+)?",
    # test_docs_commands.py
    "cluster": r"dask (scheduler|worker)( .+)?|jaxpolio .*--cluster tcp://.+",
    "jaxpolio": r"jaxpolio .+",
    "example": r"python examples/\w+\.py( .+)?",
    # test_docs_tooling.py, which leaves the README's first commands to test_installing.py
    "pip": r"pip install \.(\[[\w,]+\])?",
    "make": r"make( [a-z][a-z-]*)+",
    "ci": r"\.ci/run",
}
# The docs' names for publishers' files, and their names in ../shared/data.
PUBLISHED = {
    "incidence.csv": "odin2_incidence.csv",
    "outbreaks.csv": "outbreaks_monthly.csv",
    "weekly-cases.csv": "tajikistan_2010_weekly.csv",
}
FENCED = re.compile(r"^ *```(.*)\n((?s:.*?))^ *```", re.MULTILINE)
QUOTED_COMMAND = re.compile(r"(jaxpolio \w+|python|pip|make) .+|\.ci/run")
PLACEHOLDER = re.compile(r"(?<!\S)[A-Z]{3,}(?!\S)|\.\.\.|…")


class Block(NamedTuple):
    language: str
    text: str
    shown: str  # the `text` block that directly follows, if one does

    @property
    def file_name(self):
        """From a first line such as `# seirs.py`."""
        named = re.match(r"# (\S+\.\w+)\n", self.text)
        return named and named[1]

    @property
    def lines(self):
        """The words of each command."""
        split = (shlex.split(line, comments=True) for line in self.text.replace("\\\n", " ").splitlines())
        return [tuple(words) for words in split if words]


class Command(NamedTuple):
    words: tuple[str, ...]
    page: Path
    block: Block | None  # none in the prose

    def __str__(self):
        return " ".join(self.words)

    @property
    def rule(self):
        return next((name for name, pattern in RULES.items() if re.fullmatch(pattern, str(self))), None)


def blocks_in(text):
    fences = list(FENCED.finditer(text))
    for fence, after in zip(fences, [*fences[1:], None], strict=False):
        is_shown = after and after[1] == "text" and not text[fence.end() : after.start()].strip()
        yield Block(fence[1], textwrap.dedent(fence[2]), after[2] if is_shown else "")


def blocks_of(page):
    return list(blocks_in(page.read_text("utf-8")))


def _in_blocks(language):
    found = [(page, block) for page in PAGES for block in blocks_of(page) if block.language == language]
    return [Command(words, page, block) for page, block in found for words in block.lines]


def _in_prose(page):
    """Whole commands in backticks. `jaxpolio fit` only names one, and `jaxpolio fit MODEL FILE` is a pattern."""
    prose = FENCED.sub("", page.read_text("utf-8"))
    quoted = (" ".join(each.split()) for each in re.findall(r"`([^`]+)`", prose))
    whole = (each for each in quoted if QUOTED_COMMAND.fullmatch(each) and not PLACEHOLDER.search(each))
    return [Command(tuple(shlex.split(each)), page, None) for each in whole]


IN_SH_BLOCKS = _in_blocks("sh")
IN_CONSOLE_BLOCKS = _in_blocks("console")


def _commands():
    """Each once, and none that an `sh` block runs."""
    found = {}
    for command in [*IN_SH_BLOCKS, *IN_CONSOLE_BLOCKS, *(each for page in PAGES for each in _in_prose(page))]:
        found.setdefault(command.words, command)
    return [command for command in found.values() if command not in IN_SH_BLOCKS]


COMMANDS = _commands()


def each_command(*rules):
    """Makes a test of each `command` under these rules."""
    return pytest.mark.parametrize("command", [each for each in COMMANDS if each.rule in rules], ids=str)


def first_make_commands():
    """Those of the README's first `console` block, with which a newcomer starts."""
    block = next(each for each in blocks_of(README) if each.language == "console")
    return [words for words in block.lines if words[0] == "make"]


def with_published_files(words, request):
    """Skips the test if it needs a publisher's file, and those are absent."""
    return [
        str(request.getfixturevalue("public_data") / PUBLISHED[word]) if word in PUBLISHED else word for word in words
    ]


def copy_examples(folder):
    shutil.copytree(ROOT / "examples", folder / "examples")
