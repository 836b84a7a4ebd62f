"""The hint for a missing extra works for someone who has no clone."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from nx_bridges._utils.errors import require

PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"
EXTRAS = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]["optional-dependencies"]


def packages_of(extra):
    for requirement in EXTRAS[extra]:
        if nested := re.fullmatch(r"nx-bridges\[(\w+)\]", requirement):
            yield from packages_of(nested[1])
        else:
            yield requirement.partition(">=")[0]


@pytest.mark.parametrize("extra", ["plot", "tables", "gis", "map", "dask"])
def test_the_hint_names_the_extras_own_packages(monkeypatch, extra):
    packages = list(packages_of(extra))
    monkeypatch.setitem(sys.modules, packages[-1], None)
    with pytest.raises(ImportError, match=rf"Run: pip install {' '.join(packages)} \("):
        require(packages[-1], extra)
