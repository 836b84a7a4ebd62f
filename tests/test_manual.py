"""The README and the manual: the code runs and prints what it says, and the links work."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import nx_bridges as nxb

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```", re.DOTALL)
EXPECTED = re.compile(r"^\s*print\(.*\)  # ([-\d\[({].*)$", re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=lambda p: p.name)
def test_the_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for skipped, code in BLOCK.findall(text(page)):
        compiled = compile(code, page.name, "exec")
        if not skipped:
            exec(compiled, namespace)
            printed = capsys.readouterr().out.splitlines()
            assert all(line in printed for line in EXPECTED.findall(code)), printed
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), anchor


def test_the_reference_lists_every_public_name():
    listed = set(text(ROOT / "docs" / "reference.md").split())
    names = {*nxb.__all__, *(f"plot.{name}" for name in nxb.plot.__all__)}
    assert names - listed == {"plot", "PARKED"}  # which is on the page of Parked


def test_every_public_function_has_readable_help():
    public = [getattr(module, name) for module in (nxb, nxb.plot) for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        assert "Parameters\n" in function.__doc__ and ">>>" in function.__doc__, function
        parameters = inspect.signature(function).parameters.values()
        assert all(each.annotation is each.empty for each in parameters), function
