import warnings

import pytest

import nx_bridges as nxb
from tests.roads.towns import crossroads, in_degrees


@pytest.fixture
def G():
    return in_degrees(crossroads())


@pytest.fixture
def saved(tmp_path):
    """Save a table, in which @ stands for the latitude and longitude of the north arm."""

    def saved(text):
        (tmp_path / "counts.csv").write_text(text.replace("@", "60.1709,24.94"), encoding="utf-8")
        return tmp_path / "counts.csv"

    return saved


@pytest.fixture
def periods(saved, G):
    """Read a table for steady flows, as ``{period: {(place, commodity): count}}``."""

    def periods(text, **options):
        found = nxb.read_counts(saved(text), G, by_period=True, **options)
        return {
            name: {(key, o.commodity): n for o in own for key, n in o.counts.items()}
            for name, own in found.items()
        }

    return periods


@pytest.fixture
def in_steps(saved, G):
    """Read a table with 2 s to a step, as ``[(start, stop, counts)]``."""

    def in_steps(text, **options):
        found = nxb.read_counts(saved(text), nxb.road_prior(G, 2), streets=G, **options)
        return [(o.start, o.stop, *o.counts.values()) for o in found]

    return in_steps


@pytest.fixture
def silence():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield
