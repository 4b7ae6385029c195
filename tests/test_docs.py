"""Every `sh`, `python`, `toml` and `csv` block of the README and the docs is run, in order, a page to a folder.

A block that begins with a comment such as `# seirs.py` is saved under that name. A `text` block directly after an `sh`
or `python` block must be an excerpt of what that printed. The lines of `console` blocks, and commands in the prose,
run apart, and some at a smaller size: `RULES` in pages.py says where.
"""

import ast
import pkgutil
import re
import shlex
import tomllib

import jax
import pytest
from example_runs import run_example
from excerpts import stale_paragraphs
from pages import COMMANDS, PAGES, README, ROOT, Command, blocks_of, copy_examples, each_command

import jaxpolio as jp
from jaxpolio.cli.main import group
from jaxpolio.options.signatures import OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


@pytest.fixture(autouse=True)
def _restore_precision():
    yield
    jax.config.update("jax_enable_x64", False)


def run_line(words, cli, capsys):
    """Gives its standard output and its standard error."""
    program, *arguments = words
    assert program in ("jaxpolio", "python"), f"An `sh` block cannot run {program}. Use a `console` block."
    if program == "python":
        return run_example(arguments, capsys)
    code, out, err = cli(shlex.join(arguments))
    assert code == 0, (shlex.join(words), err)
    return out, err


def check_keywords(code):
    """Of each call of a function of `jp`."""
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    for call in (each for each in calls if ast.unparse(each.func).startswith("jp.")):
        assert call.func.attr in jp.__all__
        assert {each.arg for each in call.keywords} <= {option.keyword for option in OPTIONS.values()}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=() if page == README else pytest.mark.slow, id=page.name) for page in PAGES],
)
def test_every_block_runs_and_prints_what_is_shown(page, cli, capsys, tmp_path):
    copy_examples(tmp_path)
    names, faults = {}, []
    for block in blocks_of(page):
        assert block.language in ("sh", "python", "toml", "csv", "console", "text")
        printed = []
        if block.file_name:
            (tmp_path / block.file_name).write_text(block.text, "utf-8")
        elif block.language == "python" and "SLURMCluster" in block.text:
            check_keywords(block.text)
        elif block.language == "python":
            exec(block.text, names)
            printed = [capsys.readouterr()]
        elif block.language == "sh":
            printed = [run_line(words, cli, capsys) for words in block.lines]
        if block.language in ("sh", "python"):
            output = "".join([*(out for out, _ in printed), *(err for _, err in printed)])
            if stale := "\n\n".join(stale_paragraphs(block.shown, output)):
                faults.append(f"After\n\n{block.text}\nthe page shows\n\n{stale}\n\nbut the output is\n\n{output}")
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def test_every_link_leads_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_every_command_has_a_rule_that_says_how_it_runs():
    assert [f"{each.page.name}: {each}" for each in COMMANDS if each.rule is None] == []


@pytest.mark.parametrize("line", ["ls", "python other.py", "pip install numpy", "make test && ls", "dask spec"])
def test_an_unknown_command_has_no_rule(line):
    assert Command(tuple(line.split()), README, None).rule is None


@each_command("needs a GPU")
def test_a_command_for_a_gpu_has_options_that_exist(command):
    line = re.sub(r"^CUDA_VISIBLE_DEVICES=\S+ ", "", shlex.join(command.words))
    match shlex.split(line):
        case ["jaxpolio", verb, *words]:
            group.commands[verb].make_context(verb, words)
        case ["dask", verb, *words]:
            pytest.importorskip("distributed")
            parser = pkgutil.resolve_name(f"distributed.cli.dask_{verb}:main")
            assert not parser.make_context(verb, words).params["preload_argv"]  # where it puts unknown options
        case ["pip", "install", ".[cuda]"]:
            assert "cuda" in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        case ["make", target]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case _:
            pytest.fail(f"Nothing checks the options of {line}.")


def test_the_reference_has_every_option_and_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    flags = {
        flag for command in group.commands.values() for each in command.params for flag in each.opts if flag[0] == "-"
    }
    missing = [word for word in [*flags, *(f"jp.{name}" for name in jp.__all__)] if not re.search(rf"{word}\b", text)]
    assert not missing
    assert set(re.findall(r"--([a-z-]+)", text)) <= {name.replace("_", "-") for name in OPTIONS} | {"json", "help", "-"}


@pytest.mark.parametrize("verb", group.commands)
def test_each_help_ends_with_an_example_whose_options_exist(verb, cli):
    program, name, *words = shlex.split(cli(f"{verb} --help").out.splitlines()[-1])
    assert (program, name) == ("jaxpolio", verb)
    group.commands[verb].make_context(verb, words)
