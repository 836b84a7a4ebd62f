"""The hint for a missing extra works for someone who has no clone."""

import sys
from importlib import metadata
from unittest.mock import Mock

import pytest

from nx_bridges._utils.errors import require

REQUIREMENTS = [
    "numpy>=2.0",
    'pandas>=2.2.2; extra == "tables"',
    'openpyxl; extra == "tables"',
    'nx-bridges[tables]; extra == "gis"',
    "shapely >=2.0.4 ; extra == 'gis'",
    'nx-bridges[gis,tables]; extra == "osm"',
    'osmnx>=2.0; extra == "osm"',
]


@pytest.mark.parametrize(
    ("requires", "packages"),
    [
        (Mock(return_value=REQUIREMENTS), "pandas openpyxl shapely osmnx"),
        (Mock(side_effect=metadata.PackageNotFoundError), "osmnx"),
    ],
    ids=["installed", "run from the source"],
)
def test_the_hint_names_the_extras_own_packages(monkeypatch, requires, packages):
    monkeypatch.setitem(sys.modules, "osmnx", None)
    monkeypatch.setattr(metadata, "requires", requires)
    with pytest.raises(ImportError, match=rf"Run: pip install {packages} \("):
        require("osmnx", "osm")
