"""Record what the tests' public calls give, and compare another version of the code with that.

    pytest -p tests.record --record=DIR     before a change
    pytest -p tests.record --compare=DIR    after it, on all the tests or on some

A record is kept for each test, and for each fixture that tests share. It is found by name and
parameters, so tests may move between files. The wording of messages is not recorded, nor are calls
from other threads and processes, nor anything in a test after a random draw without a seed.
"""

import csv
import hashlib
import inspect
import io
import json
import os
import re
import sys
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial, wraps
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import nx_bridges as nxb
from nx_bridges import _cli

TOLERANCE = 1e-9
NEAR_ZERO = re.compile(r"residual|geh")  # These fields may be pure rounding, so their scale is 1.
# OSMnx stamps a graph with the time, and lists the places of merged nodes in the order of a set.
UNREPEATABLE = "graph[created_date]", "nodes[place]"
MOST_NUMBERS = 12  # More are kept as their norm and a few weighted sums.
MOST_ITEMS = 1000  # A longer list is sampled, unless it holds only floats.
MOST_PARTS = 6  # More steps, commodities or periods are sampled.
MOST_CALLS = 200  # This is for one function in one test.
MOST_SHOWN = 40

WATCHER = pytest.StashKey()
PACKAGE = str(Path(nxb.__file__).parent) + os.sep
FLOWS = nxb.Result, nxb.SteadyResult, nxb.Simulation
QUANTITIES = "flow", "turns", "parking", "creation", "marginal", "waiting"
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
DURATION = re.compile(r"[\d.]+ ?(?:ms|s|seconds?)\b")
TEMPORARY = re.compile(r"[^\s'\"]*pytest-of-[^/]+/pytest-\d+/(?:popen-gw\d+/)?[^/]+")

# Digests: any value as a short text and a few numbers.


def sampled(items, most):
    items = list(items)
    if len(items) <= most:
        return items
    return [items[i] for i in np.linspace(0, len(items) - 1, most).astype(int)]


def fingerprint(text):
    return hashlib.sha1(text.encode(errors="backslashreplace")).hexdigest()[:12]


def is_own(value):
    return type(value).__module__.startswith("nx_bridges")


def public_attributes(value):
    names = [name for name in dir(value) if not name.startswith("_")]
    names = [name for name in names if not inspect.isroutine(getattr(type(value), name, None))]
    return {name: attempt(getattr, value, name) for name in names}


def public_types(value):
    kinds = type(value).__mro__[:-1]
    kinds = [k for k in kinds if k.__name__ in nxb.__all__ or "nx_bridges" not in k.__module__]
    return sorted(kind.__name__ for kind in kinds)


def attempt(read, *arguments):
    try:
        return read(*arguments)
    except Exception as error:
        return f"unavailable: {public_types(error)}"


def outline(value, floats):
    """Return a value as text without its floats, and add those to `floats`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        floats.append(value)
        return "#"
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(ValueError):
            return f"json {outline(json.loads(value), floats)}"
    if value is None or isinstance(value, str | int | bytes | nxb.Parked | nxb.Sum):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{outline(list(value), floats)}: {outline(list(value.values()), floats)}"
    if isinstance(value, set | frozenset):
        return outline(sorted(value, key=repr), floats)
    if isinstance(value, Sequence):
        if len(value) > 3 and all(isinstance(item, float) for item in value):
            floats.extend(value)
            return f"[{len(value)} #]"
        items = ", ".join(outline(item, floats) for item in sampled(value, MOST_ITEMS))
        return f"({items})" if isinstance(value, tuple) else f"[{len(value)}: {items}]"
    if isinstance(value, shapely.Geometry):
        return value.geom_type + outline(shapely.get_coordinates(value).ravel(), floats)
    if isinstance(value, Path):
        return f"path {value.name}"
    if is_own(value):
        return outline(public_attributes(value), floats)
    text = str(value)
    return type(value).__name__ if " at 0x" in text else text


def digest(value):
    floats = []
    text = outline(value, floats)
    if "pytest-of-" in text:
        text = TEMPORARY.sub("", text)
    numbers = np.array(floats, dtype=float)
    if (odd := np.flatnonzero(~np.isfinite(numbers))).size:
        text += f" with {numbers[odd].tolist()} at {odd.tolist()}"
        numbers[odd] = 0
    if len(numbers) > MOST_NUMBERS:
        largest = abs(numbers).max() or 1.0
        shares = numbers / largest
        weights = np.random.default_rng(0).uniform(-1, 1, (3, len(numbers)))
        sums = [np.linalg.norm(shares), *weights @ shares]
        numbers = np.nan_to_num(largest * np.array(sums))
    return [text if len(text) < 90 else f"{text[:70]}... {fingerprint(text)}", numbers.tolist()]


def agree(field, old, new):
    if old is None or new is None or old[0] != new[0] or len(old[1]) != len(new[1]):
        return False
    scale = max([*map(abs, old[1]), 1.0 if NEAR_ZERO.search(field) else 0.0])
    return all(abs(a - b) <= TOLERANCE * scale for a, b in zip(old[1], new[1], strict=True))


# Views: what a user can see of each kind of value, as ``{field: part}``.


class Later(partial):
    """A view that waits until the test is over, so that lazy results stay lazy during it."""


def fields(name, value):
    """Yield ``(field, digest)`` for each part of a value, or ``(field, Later)``."""
    if isinstance(value, Later):
        yield name, value
    elif isinstance(value, FLOWS):
        yield name, Later(flows_view, value)
    elif is_own(value) and hasattr(value, "coverage") and hasattr(value, "flow"):
        yield name, Later(intervals_view, value)
    elif (parts := view(value)) is not None:
        for key, part in parts.items():
            yield from fields(f"{name}.{key}", part)
    else:
        yield name, digest(value)


class Parts(dict):
    """A view: each of its values is compared on its own."""


def view(value):
    """Return the parts of a value, or None if it is compared as a whole."""
    if isinstance(value, Parts):
        return value
    if isinstance(value, BaseException):
        return error_view(value)
    if isinstance(value, nx.Graph):
        return graph_view(value)
    if isinstance(value, pd.DataFrame):
        return table_view(value)
    if isinstance(value, Figure):
        return dict(enumerate(value.axes))
    if isinstance(value, Axes):
        return axes_view(value)
    if isinstance(value, nxb.TrafficPeriods):
        return periods_view(value)
    if is_own(value) and isinstance(value, Sequence) and not isinstance(value, tuple | str):
        return {"rows": fit_rows(value)}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return dict(enumerate(value.flat))
    if isinstance(value, list | tuple | dict) and not is_own(value):
        items = list(value.items() if isinstance(value, dict) else enumerate(value))
        if any(is_rich(item) for _, item in items[:MOST_PARTS]):
            return {"keys": [key for key, _ in items], **dict(sampled(items, MOST_ITEMS))}
    elif is_own(value) and not isinstance(value, str):
        content = {"content": dict(value)} if isinstance(value, Mapping) else {}
        return public_attributes(value) | content
    return None


def is_rich(value):
    is_object = is_own(value) and not isinstance(value, tuple | str | nxb.Sum | nxb.Parked)
    return is_object or isinstance(value, nx.Graph | pd.DataFrame | Axes | Figure | Exception)


def error_view(error):
    attributes = public_attributes(error) if is_own(error) else {}
    attributes.pop("args", None)
    return attributes | {"type": public_types(error), "advice": bool(attributes.get("advice"))}


def fit_rows(report):
    """Return the rows by place, because rounding decides the order of those that fit alike."""
    return sorted(report, key=lambda row: repr(row[:7]))


def flows_view(result):
    parts = Parts(public_attributes(result), type=type(result).__name__)
    arrays = parts.pop("arrays")
    steps = sampled(range(result.steps or 0), 3)
    commodities = sampled(result.commodities, MOST_PARTS)
    for name in filter(partial(hasattr, result), QUANTITIES):
        read = getattr(arrays, name)
        parts[name] = attempt(getattr(result, name), None)
        parts[f"{name} by step"] = [attempt(read, t) for t in steps]
        parts[f"{name} by commodity"] = [attempt(read, None, k) for k in commodities]
    if hasattr(result, "parked"):
        parts["parked"] = [attempt(result.parked, t) for t in [*steps, result.steps]]
    if hasattr(result, "fit"):
        parts["fit"] = attempt(result.fit)
    if hasattr(result, "interval"):
        parts["interval"] = [attempt(result.interval, k) for k in [None, *commodities]]
    return parts


def intervals_view(intervals):
    bounds = {name: attempt(getattr(intervals, name), None) for name in ("flow", "marginal")}
    return Parts(bounds, coverage=intervals.coverage)


def periods_view(periods):
    unchanged = nxb.TrafficPeriods(periods)

    def together():
        flows = [result.arrays.flow() for result in unchanged.values()]
        return Parts(flows=flows, validation=unchanged.validation)

    some = dict(sampled(periods.items(), MOST_PARTS))
    return {"periods": list(periods), "together": Later(together), **some}


def graph_view(G):
    parts = {"type": public_types(G), "nodes": list(G), "edges": list(G.edges)}
    parts |= {f"graph[{name}]": value for name, value in G.graph.items()}
    edges = [data for *_, data in G.edges(data=True)]
    for kind, items in ("nodes", list(G.nodes.values())), ("edges", edges):
        for name in set().union(*items):
            values = [data[name] for data in items if name in data]
            parts[f"{kind}[{name}]"] = values
            if len(values) < len(items):
                parts[f"{kind} with {name}"] = bytes(name in data for data in items)
    return parts


def table_view(table):
    parts = Parts(columns=list(table), types=list(map(str, table.dtypes)), index=list(table.index))
    if isinstance(table, gpd.GeoDataFrame):
        parts["crs"] = str(table.crs)
    return Parts(parts | {f"[{name}]": column.tolist() for name, column in table.items()})


def axes_view(ax):
    parts = {"limits": [*ax.get_xlim(), *ax.get_ylim()], "texts": len(ax.texts)}
    parts["lines"] = [line.get_xydata().ravel() for line in ax.lines]
    parts["patches"] = [patch.get_path().vertices.ravel() for patch in ax.patches]
    parts["bars"] = [patch.get_patch_transform().get_matrix() for patch in ax.patches]
    for i, drawn in enumerate(ax.collections):
        paths = sampled(drawn.get_paths(), MOST_ITEMS)
        parts[f"{i}.paths"] = [path.vertices.ravel() for path in paths]
        for name in "offsets", "array", "linewidth", "facecolor", "edgecolor":
            parts[f"{i}.{name}"] = np.ravel(getattr(drawn, f"get_{name}")()).tolist()
    return parts


def csv_view(text, delimiter):
    def cell(text):
        return float(text) if NUMBER.fullmatch(text) and not text.isdigit() else text

    header, *rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    columns = {f"[{name}]": [cell(row[i]) for row in rows] for i, name in enumerate(header)}
    return Parts(columns, columns=header)


def page_view(text):
    data = json.loads(re.search(r'id="data">(.*?)</script>', text, re.DOTALL)[1])
    del data["map"], data["chart"]  # These are Bokeh's empty figures, with ids that it counts up.
    for period in data["periods"]:
        for shown in period["views"]:
            shown["validation"] = NUMBER.findall(" ".join(shown.get("validation", [])))
    return Parts(data)


def file_view(suffix, content):
    file = io.BytesIO(content)
    match suffix.lower():
        case ".csv" | ".tsv":
            return csv_view(content.decode(), "," if suffix.lower() == ".csv" else "\t")
        case ".html" | ".htm":
            return page_view(content.decode())
        case ".json" | ".geojson":
            return Parts(json.loads(content))
        case ".graphml":
            return nx.read_graphml(file)
        case ".gml":
            return nx.read_gml(file)
        case ".parquet":
            return pd.read_parquet(file)
        case ".xlsx":
            return pd.read_excel(file, sheet_name=None)
        case ".gpkg":
            return gpd.read_file(file)
        case ".png" | ".gif" | ".jpg":
            return getattr(Image.open(file), "n_frames", 1)
    return bool(content)


def finished(pairs):
    """Return ``{field: digest}``, with the views that waited."""
    digests = {}
    for name, value in pairs:
        digests |= finished(fields(name, attempt(value))) if callable(value) else {name: value}
    return digests


# Watching the calls.


def graphs_among(arguments):
    for name, value in arguments.items():
        if isinstance(value, nx.Graph):
            yield name, value
        elif isinstance(value, list | tuple) and value and isinstance(value[0], nx.Graph):
            yield name, list(value)


def file_stamps(folder, arguments):
    paths = list(folder.rglob("*")) if folder else []
    if isinstance(path := arguments.get("path"), str | Path):
        paths.append(Path(os.path.abspath(path)))
    stats = {path: path.stat() for path in paths if os.path.isfile(path)}
    return {path: (stat.st_ino, stat.st_mtime_ns) for path, stat in stats.items()}


def console():
    """Return what `capsys` holds of the output and of the errors, without taking it away."""
    return [getattr(stream, "getvalue", str)() for stream in (sys.stdout, sys.stderr)]


def console_view(before):
    printed, said = (now.removeprefix(then) for then, now in zip(before, console(), strict=True))
    numbers = NUMBER.findall(DURATION.sub("", TEMPORARY.sub("", printed)))
    return Parts(numbers=list(map(float, numbers)), warnings=said.count(": warning: "))


def is_called_by_the_package():
    frame = inspect.currentframe()
    while frame and not frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
    return frame is not None


class Log:
    """The calls of one test, or of one shared fixture."""

    def __init__(self, key, place):
        self.key, self.place = key, place
        self.calls, self.made = {}, Counter()
        self.folder = None
        self.is_repeatable = True


class Watcher:
    """Wraps the public functions, and adds each outermost call to the current `log`."""

    def __init__(self):
        self.log = None
        self.warned = None

    def install(self, patch):
        patch.setattr(warnings, "warn", partial(self.warn, warnings.warn))
        public = {name: getattr(part, name) for part in (nxb, nxb.plot) for name in part.__all__}
        parts = [nxb, _cli, *filter(inspect.ismodule, vars(nxb).values())]
        for name, function in (public | {"main": _cli.main}).items():
            if inspect.isfunction(function):
                wrapper = self.wrap(function, name)
                home = sys.modules[function.__module__]  # Pickle looks for it there.
                for module in (*parts, home):
                    if getattr(module, name, None) is function:
                        patch.setattr(module, name, wrapper)
        patch.setattr(nxb.Model, "__init__", self.wrap(nxb.Model.__init__, "Model"))
        patch.setattr(nxb.Model, "solve", self.wrap(nxb.Model.solve, "Model.solve"))
        results = *FLOWS, nxb.TrafficResult, nxb.TrafficPeriods
        for owner in {base for kind in results for base in kind.__mro__}:
            for name, method in list(vars(owner).items()):
                if inspect.isfunction(method) and name[0] != "_" and name not in QUANTITIES:
                    patch.setattr(owner, name, self.wrap(method, f"result.{name}"))

    def warn(self, original, message, category=None, stacklevel=1, *more, **keywords):
        """Count the package's warnings, and point them past the wrappers."""
        frame = sys._getframe(1)
        is_counted = self.warned is not None and frame.f_code.co_filename.startswith(PACKAGE)
        level = 1
        while frame.f_back and (level < stacklevel or frame.f_code.co_filename == __file__):
            frame, level = frame.f_back, level + 1
        if is_counted:
            kind = type(message) if isinstance(message, Warning) else category or UserWarning
            where = "package" if frame.f_code.co_filename.startswith(PACKAGE) else "caller"
            self.warned.append(f"{kind.__name__} at the {where}")
        return original(message, category, level + 1, *more, **keywords)

    def wrap(self, function, name):
        parameters = list(inspect.signature(function).parameters)
        seed = inspect.signature(function).parameters.get("seed")

        @wraps(function)
        def wrapper(*args, **keywords):
            log = self.log
            if (
                log is None
                or log.made[name] >= MOST_CALLS
                or threading.current_thread() is not threading.main_thread()
                or is_called_by_the_package()
            ):
                return function(*args, **keywords)
            arguments = dict(zip(parameters, args, strict=False)) | keywords
            if seed and arguments.get("seed", seed.default) is None:
                return self.unseeded(log, partial(function, *args, **keywords))
            return self.watch(log, name, arguments, partial(function, *args, **keywords))

        return wrapper

    def unseeded(self, log, call):
        value = call()
        log.is_repeatable = False
        return value

    def watch(self, log, name, arguments, call):
        if not log.is_repeatable:
            return call()
        stamps, shown, seen = file_stamps(log.folder, arguments), console(), {}
        self.warned = []
        try:
            seen["returned"] = call()
            return seen["returned"]
        except BaseException as error:
            seen["raised"] = error
            raise
        finally:
            warned, self.warned, self.log = self.warned, None, None
            if name == "main":
                seen["console"] = console_view(shown)
            else:
                seen["warnings"] = sorted(Counter(warned).items())
            seen |= graphs_among(arguments)
            for path, stamp in file_stamps(log.folder, arguments).items():
                if stamp != stamps.get(path):
                    seen[f"file {path.name}"] = Later(file_view, path.suffix, path.read_bytes())
            log.made[name] += 1
            with np.errstate(all="ignore"):
                pairs = [pair for item in seen.items() for pair in fields(*item)]
            log.calls[f"{name} #{log.made[name]}"] = pairs
            self.log = log


# The plugin.


def differences(old, new):
    """Return ``(call, field, old digest, new digest)`` for each field that differs."""
    found = []
    for call in old | new:
        if call not in old or call not in new:
            found.append((call, "is made", [str(call in old), []], [str(call in new), []]))
            continue
        for field in old[call] | new[call]:
            then, now = old[call].get(field), new[call].get(field)
            gained_advice = field.endswith(".advice") and then and then[0] == "False"
            if not (field.endswith(UNREPEATABLE) or gained_advice or agree(field, then, now)):
                found.append((call, field, then, now))
    return found


def shown(value):
    if value is None:
        return "absent"
    return " ".join([value[0], *(f"{number:.12g}" for number in value[1])])


class Recorder:
    def __init__(self, folder, is_comparing, watcher):
        self.folder, self.is_comparing = folder, is_comparing
        self.watcher = watcher
        self.findings = defaultdict(list)

    def close(self, log):
        """Store a log, or compare it with its record."""
        current, self.watcher.log = self.watcher.log, None
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            calls = {call: finished(pairs) for call, pairs in log.calls.items()}
        self.watcher.log = current
        folder = self.folder / fingerprint(log.key)
        if self.is_comparing:
            self.compare(log.key, calls, folder)
        else:
            folder.mkdir(parents=True, exist_ok=True)
            text = json.dumps({"key": log.key, "calls": calls})
            (folder / f"{fingerprint(log.place)}.json").write_text(text)
            self.findings["calls"] += [call.split()[0] for call in calls]

    def compare(self, key, calls, folder):
        """Compare with the nearest record, as several files may have a test of this name."""
        records = [json.loads(path.read_text())["calls"] for path in folder.glob("*.json")]
        if not records:
            self.findings["unrecorded"] += [key] if calls else []
            return
        self.findings["met"].append(folder.name)
        self.findings["calls"] += [call.split()[0] for call in calls]
        by_call = defaultdict(list)
        for call, *change in min((differences(old, calls) for old in records), key=len):
            by_call[call].append(change)
        for call, changes in by_call.items():
            field, then, now = changes[0]
            more = f" (and {len(changes) - 1} more fields)" if len(changes) > 1 else ""
            values = f"\n    old: {shown(then)}\n    new: {shown(now)}"
            self.findings["differing"].append(f"{key}: {call}: {field}{more}{values}")

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        key = item.name
        if isinstance(item, pytest.DoctestItem):
            key = "doctest " + key.removeprefix(item.dtest.globs["__name__"] + ".")
        log = self.watcher.log = Log(key, item.nodeid)
        try:
            return (yield)
        finally:
            if self.watcher.log:
                self.close(log)
            self.watcher.log = None

    def pytest_runtest_logreport(self, report):
        if report.skipped and not hasattr(report, "wasxfail"):
            self.watcher.log = None

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef, request):
        """Give a shared fixture its own log, because any test may be the first to use it."""
        test_log = self.watcher.log
        if fixturedef.scope == "function":
            value = yield
            if fixturedef.argname == "tmp_path":
                test_log.folder = value
            return value
        key = f"fixture {fixturedef.argname}[{request.param_index}]"
        log = self.watcher.log = Log(key, fixturedef.func.__code__.co_filename)
        try:
            return (yield)
        finally:
            self.watcher.log = test_log
            if log.calls:
                request.addfinalizer(partial(self.close, log))

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node):
        for name, items in getattr(node, "workeroutput", {}).get("findings", {}).items():
            self.findings[name] += items

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session):
        if hasattr(session.config, "workeroutput"):
            session.config.workeroutput["findings"] = dict(self.findings)
        elif self.findings["differing"] and not session.exitstatus:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        say, calls = terminalreporter.write_line, self.findings["calls"]
        terminalreporter.section(f"record of {PACKAGE}")
        if not self.is_comparing:
            kinds = ", ".join(f"{name} {n}" for name, n in Counter(calls).most_common())
            say(f"{len(calls)} calls recorded: {kinds}")
            return
        say(f"{len(calls)} calls compared")
        for name, heading in ("differing", "calls differ"), ("unrecorded", "tests have no record"):
            lines = sorted(set(self.findings[name]))
            say(f"{len(lines)} {heading}")
            for line in lines[:MOST_SHOWN]:
                say(f"  {line}")
        unused = set(os.listdir(self.folder)) - set(self.findings["met"])
        say(f"{len(unused)} records are of tests that did not run")


def pytest_addoption(parser):
    parser.addoption("--record", metavar="DIR", help="store what the public calls give")
    parser.addoption("--compare", metavar="DIR", help="compare the public calls with a record")


def pytest_load_initial_conftests(early_config):
    """Wrap the functions before any ``conftest.py`` imports one of them by name."""
    patch = pytest.MonkeyPatch()
    early_config.stash[WATCHER] = Watcher()
    early_config.stash[WATCHER].install(patch)
    early_config.add_cleanup(patch.undo)


def pytest_configure(config):
    record, compare = config.getoption("record"), config.getoption("compare")
    if bool(record) == bool(compare):
        raise pytest.UsageError("Give either --record=DIR or --compare=DIR.")
    if compare and not Path(compare).is_dir():
        raise pytest.UsageError(f"There is no record in {compare}.")
    recorder = Recorder(Path(record or compare).resolve(), bool(compare), config.stash[WATCHER])
    config.pluginmanager.register(recorder)
