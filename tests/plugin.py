"""Fixtures for the tests and for the docstring examples."""

import os
from pathlib import Path

import networkx as nx
import pytest

import nx_bridges as nxb

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace):
    doctest_namespace.update(nx=nx, nxb=nxb)


@pytest.fixture(scope="session")
def data():
    """The folder of real networks and trips, which is not part of the repository."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("NX_BRIDGES_DATA", beside))
    if not folder.is_dir():
        pytest.skip("There is no real data. Set NX_BRIDGES_DATA to the folder that holds it.")
    return folder
