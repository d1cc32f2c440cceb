"""Every example in the README and the docs, and every notebook at a small size."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.docs

BLOCK = re.compile(r"(<!-- not run.*-->\n)?```(\w+)(?: title=\"(.*)\")?\n((?:.*\n)*?)```")
CLAIM = re.compile(r"^print\((.*)\)  # (.*)$", re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def checked(claim):
    """A comment after a `print` is what it prints."""
    return f"assert (printed := ' '.join(map(str, [{claim[1]}]))) == {claim[2]!r}, printed"


def script(page):
    """A page as one program: its files are written, and its Python and its commands run in order."""
    for skipped, language, title, text in BLOCK.findall(page.read_text("utf-8")):
        if title:
            yield f"__import__('pathlib').Path({title!r}).write_text({text!r}, 'utf-8')"
        elif language == "toml":
            yield f"__import__('tomllib').loads({text!r})"
        elif language == "python" and not skipped:
            yield CLAIM.sub(checked, text)
        elif language == "sh" and not skipped:
            yield f"__import__('subprocess').run(['bash', '-euc', {text!r}], check=True)"


@pytest.mark.parametrize("page", [page for page in PAGES if any(script(page))], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "page.py").write_text("\n".join(script(page)), "utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, env=os.environ | {"PATH": path}, check=False)
    assert done.returncode == 0


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_the_notebooks_run_and_keep_their_pictures(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def pictures(notebook):
        return sum("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))

    stored = nbformat.read(path, 4)
    expected = pictures(stored)
    monkeypatch.setenv("RAIDJAX_SMALL", "1")
    assert pictures(nbclient.execute(stored, cwd=tmp_path, timeout=1200)) == expected > 0
