"""The rules of docs/contributing.md that `make lint` cannot hold."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jaxpolio").rglob("*.py"))
GUIDE = (ROOT / "docs" / "contributing.md").read_text()


def test_any_is_the_exception():
    texts = [path.read_text() for path in SOURCES]
    names = [node.id for text in texts for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Name)]
    untyped = names.count("Any") + names.count("Json")
    assert 0 < untyped < sum(text.count("\n") for text in texts) / 100
    assert "locals" not in names


def test_the_guide_draws_every_package_and_names_only_files_that_exist():
    picture = re.search(r"```text\n(.*?)```", GUIDE, re.S)[1]
    packages = {path.parent.name for path in (ROOT / "jaxpolio").glob("*/__init__.py")}
    assert packages <= set(re.findall(r"\w+", picture))
    files = re.findall(r"`(\w+/[\w/]+\.py)`", GUIDE)
    assert len(files) > 20
    assert [file for file in files if not (ROOT / "jaxpolio" / file).exists() and not (ROOT / file).exists()] == []
