"""Open a GIS layer, of streets or of counts, and say in plain words what is wrong with it."""

import re
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import InputError, arg, brief, listing, many, no_effect, require, warn
from .._utils.files import NETWORK_LIMITS, Limits, decode
from ..roads._geometry import DEGREES, looks_like_degrees, on_globe, read_crs
from ._datasets import DATASET_SUFFIXES, Dataset, Opener

PARQUET = (".parquet", ".geoparquet", ".pq")
LAYER_SUFFIXES = (*DATASET_SUFFIXES, ".zip", ".dbf", *PARQUET)
"""The extensions of the usual GIS files. `read_layer` tries any other too."""
_DAMAGED = (RuntimeError, UnicodeError, EOFError, zipfile.BadZipFile, zlib.error)
"""What GDAL and the unpackers raise for a bad file."""
_WKB = re.compile(rb"\x01...[\0\x20\x80\xa0]....|\0[\0\x20\x80\xa0]\0......", re.DOTALL)
"""How WKB begins: with the order of its bytes, and a small number for the kind of shape."""
_Needs = Callable[[list[Any], str], bool]


class _Layer(NamedTuple):
    dataset: Dataset
    name: str
    shape: str

    @property
    def full_name(self) -> str:
        """What tells it from a namesake in a zip: 2023/streets.shp, or 2023/town.gpkg/streets."""
        member = self.dataset.member
        return member if Path(member).stem == self.name else f"{member}/{self.name}"


class GisLayer(NamedTuple):
    """A table with a geometry in each row, and what to call it in messages."""

    frame: Any
    """A GeoDataFrame with a CRS, or a DataFrame if the file has no geometry. The rows of a file are
    labelled from 1, as a GIS shows them."""
    name: str


def read_layer(
    source: Any,
    layer: str | None = None,
    crs: Any = None,
    *,
    default_crs: Any = None,
    shapes: tuple[str, ...] = ("Point", "LineString"),
    encoding: str | None = None,
    limits: Limits = NETWORK_LIMITS,
    needs: _Needs = lambda fields, extra: True,
) -> GisLayer:
    """Return a GeoDataFrame, or one layer of the file at a `Path`, ready for use.

    Of several layers, `layer` is read, or else the only one whose geometry is among `shapes`.
    `crs` overrules the layer's own. If there is neither, a warning says that the coordinates are
    taken for degrees, if they look so, or else to be in `default_crs`. Rows with no geometry are
    left out, with a warning.

    A file's key, such as a GeoPackage's, becomes a field, and a plain table's WKB becomes its
    geometry, if ``needs(fields, name)`` says that the other fields are not enough.
    """
    if hasattr(source, "iloc"):
        name = "The table"
        refuse_options("the table has no layers", layer=layer)
        frame = source.to_frame("geometry") if source.ndim == 1 else source
    else:
        name = str(source)
        frame, key = _open(source, layer, shapes, encoding, limits, crs is not None)
        if key is not None and key not in frame and needs(list(frame.columns), key):
            frame.insert(0, key, frame.index)
        frame.index = np.arange(1, len(frame) + 1)
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    if getattr(frame, "active_geometry_name", None) is None:
        frame = _with_wkb_geometry(frame, name, needs)
    if getattr(frame, "active_geometry_name", None) is None:
        return GisLayer(frame, name)
    frame = _without_empty_rows(frame, name)
    system = _settle_crs(frame, name, read_crs(crs, arg("crs")), default_crs)
    return GisLayer(frame.set_crs(system, allow_override=True), name)


def refuse_options(reason: str, **options: Any) -> None:
    """Refuse the first of these options that is given, since for this `reason` it has no effect."""
    for name, value in options.items():
        if value is not None:
            raise InputError(no_effect(name, reason))


def _open(
    path: Path,
    layer: str | None,
    shapes: tuple[str, ...],
    encoding: str | None,
    limits: Limits,
    ignore_link: bool,
) -> tuple[Any, str | None]:
    """Return the table in a file, and the name of its key, which is then the table's index."""
    if not path.stat().st_size and path.is_file():
        raise InputError(f"{path} is empty.")
    if path.suffix.lower() in PARQUET:
        refuse_options(f"{path} has no layers", layer=layer)
        return _open_parquet(path, limits), None
    decode(b"text", str(path), encoding)  # This refuses an unknown encoding, which GDAL ignores.
    require("geopandas", "gis")
    pyogrio = require("pyogrio", "gis")
    with tempfile.TemporaryDirectory(prefix="nx-bridges-") as drafts, warnings.catch_warnings():
        # GDAL remarks on each time in a GeoPackage that is not in UTC.
        warnings.filterwarnings("ignore", "Non-conformant content.*successfully parsed")
        try:
            found = [
                _Layer(dataset, name, str(shape))
                for dataset in Opener(path, Path(drafts), limits, encoding).datasets()
                for name, shape in pyogrio.list_layers(dataset.address)
            ]
            chosen = _choose_layer(path, found, layer, shapes)
            if (link := chosen.dataset.crs_link) and not ignore_link:
                fact = f"{path} gives its coordinate system as a link, which is not followed"
                raise InputError(f"{fact}: {link}.", f"Name it with {arg('crs', ...)}.")
            return _read(path, chosen, encoding, limits)
        except _DAMAGED as error:
            cause = str(error).partition("; It might help")[0].rstrip(".")
            cause = re.sub(rf"(\w+:)?{re.escape(drafts)}.\w+.", "", cause)
            raise InputError(f"{path} cannot be read as a GIS layer: {cause}.") from None


def _choose_layer(
    path: Path, found: list[_Layer], wanted: str | None, shapes: tuple[str, ...]
) -> _Layer:
    """Return the `wanted` layer, or else the only one, or the only one with these `shapes`."""
    if not found:
        raise InputError(f"{path} holds no GIS layer.", "If it holds other files, unpack it.")
    uses = Counter(layer.name for layer in found)
    by_title = {layer.name if uses[layer.name] == 1 else layer.full_name: layer for layer in found}
    if wanted is None:
        kinds = (*shapes, "Unknown")
        fitting = [t for t in by_title if any(kind in by_title[t].shape for kind in kinds)]
        fitting = fitting or list(by_title)
    else:
        fitting = [t for t, layer in by_title.items() if wanted in (layer.name, layer.full_name)]
    names = listing(list(by_title), 20)
    if not fitting:
        raise InputError(f"{path} has no layer {brief(wanted)}. It has {names}.")
    if fitting[1:]:
        remedy = f"Choose one, as in {arg('layer', fitting[0])}."
        raise InputError(f"{path} has several layers: {names}.", remedy)
    return by_title[fitting[0]]


def _read(
    path: Path, layer: _Layer, encoding: str | None, limits: Limits
) -> tuple[Any, str | None]:
    """Return a layer, with its times as the file has them, and the name of its key."""
    pyogrio = require("pyogrio", "gis")
    address, key = layer.dataset.address, layer.dataset.key
    limits.check(path, layer.dataset.packed_size, limits.size, "bytes when unpacked")
    options: dict[str, Any] = {"layer": layer.name}
    fields, stamped = None, []
    if address.startswith("GeoJSON:"):  # Its size has been checked.
        options["DATE_AS_STRING"] = "YES"  # Or the span 07:00-08:00 becomes a time with an offset.
    else:
        options["encoding"] = None if layer.dataset.is_json else encoding  # A draft is in UTF-8.
        info = pyogrio.read_info(address, force_feature_count=True, **options)
        limits.check_table(path, info["features"], info["features"] * len(info["fields"]))
        key = info["fid_column"] or None
        types = dict(zip(info["fields"], info["dtypes"], strict=True))
        stamped = [name for name in types if types[name] == "datetime64[ms]"]
        fields = [name for name in types if name not in stamped] if stamped else None
    frame = pyogrio.read_dataframe(
        address, columns=fields, fid_as_index=True, use_arrow=False, **options
    )
    kinds = layer.dataset.kinds
    wrong = [row for row, kind in enumerate(kinds) if kind != "Feature"]
    if wrong and len(frame) < len(kinds):  # GDAL skips a misspelt feature, and says nothing.
        found = brief(kinds[wrong[0]])
        raise InputError(f"{path}: feature {wrong[0] + 1} has the type {found}, not 'Feature'.")

    # Time stamps are read as text. pyogrio would move them to UTC if their offsets differ.
    options["read_geometry"] = False
    if stamped:
        *_, columns = pyogrio.raw.read(address, columns=stamped, datetime_as_string=True, **options)
        for name, stamps in zip(stamped, columns, strict=True):
            texts = [stamp and stamp.replace("T", " ") for stamp in stamps]
            frame.insert(list(types).index(name), name, texts)
    # Older versions skip fields that hold lists or times of day, except by way of Arrow.
    if tuple(map(int, re.findall(r"\d+", pyogrio.__version__)[:2])) < (0, 12):
        options["encoding"] = None
        with pyogrio.raw.open_arrow(address, use_pyarrow=True, **options) as (_, reader):
            typed = [f.name for f in reader.schema if str(f.type).startswith(("time32", "list"))]
            if skipped := [name for name in typed if name not in frame]:
                frame = frame.assign(**reader.read_all().select(skipped).to_pydict())
    return frame, key


def _open_parquet(path: Path, limits: Limits) -> Any:
    """Return GeoParquet as a GeoDataFrame, and plain Parquet as a DataFrame."""
    parquet, arrow = require("pyarrow.parquet", "tables"), require("pyarrow", "tables")
    try:
        with path.open("rb") as file:  # Given a name, pyarrow might take it for a URL.
            about = parquet.read_metadata(file)
            groups = [about.row_group(i) for i in range(about.num_row_groups)]
            chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
            limits.check_table(path, about.num_rows, sum(chunk.num_values for chunk in chunks))
            size = sum(chunk.total_uncompressed_size for chunk in chunks)
            limits.check(path, size, limits.size, "bytes when unpacked")
            limits.check(path, _text_size(file, about), limits.size, "bytes when unpacked")
            has_geometry = b"geo" in (about.metadata or {})
            library = require("geopandas", "gis") if has_geometry else require("pandas", "tables")
            frame = library.read_parquet(file)
    except InputError:
        raise
    except (arrow.ArrowException, ValueError, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {str(error).rstrip('.')}.") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _text_size(file: Any, about: Any) -> int:
    """Return the bytes of Parquet's texts. Its metadata counts a repeated text only once."""
    parquet, compute = require("pyarrow.parquet", "tables"), require("pyarrow.compute", "tables")
    texts = [c.path for c in about.schema if c.physical_type == "BYTE_ARRAY" and c.path == c.name]
    table = parquet.ParquetFile(file, metadata=about, read_dictionary=texts).read(texts)
    coded = [chunk for column in table for chunk in column.chunks if hasattr(chunk, "indices")]
    lengths = (compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in coded)
    return sum(compute.sum(each).as_py() or 0 for each in lengths)


def _with_wkb_geometry(frame: Any, name: str, needs: _Needs) -> Any:
    """Make the geometry of a plain table's column of WKB, which is how databases export shapes."""
    firsts = {title: next(iter(cells.dropna()), None) for title, cells in frame.items()}
    found = [t for t, cell in firsts.items() if isinstance(cell, bytes) and _WKB.match(cell)]
    if not found or not needs(list(frame.columns), found[0]):
        return frame
    if found[1:] and "geometry" not in found:
        raise InputError(f"{name} has shapes in {listing(found)}.", "Name one of them 'geometry'.")
    title = "geometry" if "geometry" in found else found[0]
    geopandas, shapely = require("geopandas", "gis"), require("shapely", "gis")
    cells = frame[title].to_numpy(object, na_value=None)
    try:
        shapes = shapely.from_wkb(cells)
    except (shapely.errors.ShapelyError, TypeError) as error:
        raise InputError(f"{name} has a shape in {title!r} that is not WKB ({error}).") from None
    codes = set(shapely.get_srid(shapes).tolist()) - {0, -1}  # PostGIS adds the EPSG code.
    crs = read_crs(codes.pop(), f"The SRID of {name}") if len(codes) == 1 else None
    frame = frame.copy()
    frame[title] = shapes
    return geopandas.GeoDataFrame(frame, geometry=title, crs=crs)


def _without_empty_rows(frame: Any, name: str) -> Any:
    """Return the rows that have a geometry, and name the others in a warning."""
    empty = require("shapely", "gis").get_num_coordinates(frame.geometry.to_numpy()) == 0
    if empty.all():
        raise InputError(f"{name} has an empty geometry in every row.")
    if empty.any():
        rows = listing(frame.index[empty].tolist())
        warn(f"{name} has an empty geometry in {many(empty.sum(), 'row')}, left out: {rows}.")
    return frame[~empty]


def _settle_crs(frame: Any, name: str, given: Any, default: Any) -> Any:
    """Return the CRS of the coordinates: the `given` one, else the layer's own, else a guess."""
    points = require("shapely", "gis").get_coordinates(frame.geometry.to_numpy())
    if not np.isfinite(points).all():
        raise InputError(f"{name} has a coordinate that is not a finite number.")
    remedy = f"Name its coordinate system with {arg('crs', ...)}."
    stored = frame.crs
    if stored is not None and stored.name.startswith("Undefined"):  # A GeoPackage's word for none.
        stored = None
    crs = given or stored
    if crs is None:
        lacking = ".prj file" if name.lower().endswith((".shp", ".zip", ".shz")) else "CRS"
        crs = read_crs(DEGREES if looks_like_degrees(points, span=60) else default)
        if crs is None or (crs.is_geographic and not on_globe(points)):
            raise InputError(f"{name} has no {lacking}, so it cannot be placed on the map.", remedy)
        warn(f"{name} has no {lacking}, so its coordinates are taken to be in {crs.name}.", remedy)
    elif crs.is_geographic and not on_globe(points):
        fact = f"{name} is said to be in {crs.name}, but its coordinates are not degrees."
        raise InputError(fact, remedy)
    elif given and stored and not given.equals(stored, ignore_axis_order=True):
        warn(f"{name} says that it is in {stored.name}, but {arg('crs')} makes it {given.name}.")
    return crs
