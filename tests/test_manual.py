"""The README and the manual: the code runs and prints what it says, and the links work."""

import doctest
import inspect
import re
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nx_bridges as nxb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
"""Python code, and its output if a text block follows. There, ``...`` stands for any text."""
EXPECTED = re.compile(r"^\s*print\(.*\)  # ([-\d\[({].*)$", re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def matches(shown, printed):
    """A page may break long lines where it likes."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


def test_a_text_block_is_the_output_of_the_code_just_before_it():
    page = "```python\na\n```\n\n```text\n1 ... 3\n```\n```python\nb\n```\nSo:\n```text\n4\n```"
    assert BLOCK.findall(page) == [("", "a\n", "1 ... 3\n"), ("", "b\n", "")]
    assert matches("1 ... 3\n", "1 2\n3\n") and not matches("1 ... 3\n", "1 2 3 4\n")


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_the_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for skipped, code, shown in BLOCK.findall(text(page)):
        compiled = compile(code, page.name, "exec")
        if not skipped:
            exec(compiled, namespace)
            printed = capsys.readouterr().out
            assert all(line in printed.splitlines() for line in EXPECTED.findall(code)), printed
            assert not shown or matches(shown, printed), f"The code prints:\n{printed}"
    plt.close("all")


@pytest.mark.skipif(not shutil.which("bash"), reason="The commands are written for a Unix shell.")
def test_the_commands_print_what_their_page_says(tmp_path):
    page = text(ROOT / "docs" / "command-line.md")
    examples = re.findall(r"```sh\n([^`]*)```\s*```text\n([^`]*)```", page)
    program = f'nx-bridges() {{ PYTHONPATH="{ROOT}" "{sys.executable}" -m nx_bridges "$@"; }}\n'
    assert examples
    for commands, shown in examples:
        shell = ["bash", "-ec", program + commands]
        printed = subprocess.check_output(shell, cwd=tmp_path, text=True)
        assert matches(shown, printed), f"The commands print:\n{printed}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_names_that_link_to_the_reference_exist(page):
    """Sphinx would show a misspelt name as plain text, without a warning."""
    for name in re.findall(r"\{(?:func|class|meth|exc)\}`[^`]*?nx_bridges\.([\w.]+)", text(page)):
        attrgetter(name)(nxb)


def test_the_architecture_names_files_and_functions_that_exist():
    page = text(ROOT / "docs" / "architecture.md")
    package = ROOT / "nx_bridges"
    first_files = re.findall(r"^\| `(\w+)/` \|.*`([\w.]+)` \|$", page, re.MULTILINE)
    assert {part for part, _ in first_files} == {p.parent.name for p in package.glob("*/*.py")}
    assert all((package / part / name).exists() for part, name in first_files)
    definitions = re.findall(r"`(\w+)` in `([\w/]+\.py)`", page)
    assert definitions
    for name, file in definitions:
        assert re.search(rf"(?m)(def |class |^){name}\b", text(package / file)), name


def test_each_stored_picture_is_shown_once():
    shown = [name for page in PAGES for name in re.findall(r"images/([\w.-]+)\)", text(page))]
    assert sorted(shown) == sorted(path.name for path in (ROOT / "docs" / "images").iterdir())


def test_the_reference_lists_every_public_name():
    listed = set(text(ROOT / "docs" / "reference.md").split())
    names = {*nxb.__all__, *(f"plot.{name}" for name in nxb.plot.__all__)}
    assert names - listed == {"plot", "plot.to_html", "PARKED"}  # PARKED is on the page of Parked


def test_every_public_function_has_readable_help():
    public = [getattr(module, name) for module in (nxb, nxb.plot) for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        assert "Parameters\n" in function.__doc__ and ">>>" in function.__doc__, function
        parameters = inspect.signature(function).parameters.values()
        assert all(each.annotation is each.empty for each in parameters), function
