"""Open a GIS layer, of streets or of counts, and say in plain words what is wrong with it."""

import json
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from .._utils.errors import InputError, arg, brief, listing, many, no_effect, require, warn
from .._utils.files import decode
from ..roads._geometry import DEGREES, looks_like_degrees, on_globe, read_crs

_PARQUET = (".parquet", ".geoparquet", ".pq")
LAYER_SUFFIXES = (
    *(".shp", ".zip", ".shz", ".gpkg", ".geojson", ".geojsonl", ".fgb", ".gdb", ".gml", ".kml"),
    *(".kmz", ".tab", ".mif", ".sqlite", ".dbf", *_PARQUET),
)
"""The extensions of the usual GIS files. `read_layer` tries any other too."""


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
) -> GisLayer:
    """Return a GeoDataFrame, or one layer of the file at a `Path`, ready for use.

    Of several layers, `layer` is read, or else the only one whose geometry is among `shapes`.
    `crs` overrules the layer's own. If there is neither, a warning says that the coordinates are
    taken for degrees, if they look so, or else to be in `default_crs`. Rows with no geometry are
    left out, with a warning.
    """
    if hasattr(source, "iloc"):
        name = "The table"
        refuse_options("the table has no layers", layer=layer)
        frame = source.to_frame("geometry") if source.ndim == 1 else source
    else:
        name = str(source)
        frame = _open(source, layer, shapes, encoding)
        frame.index = np.arange(1, len(frame) + 1)
    if not len(frame):
        raise InputError(f"{name} has no rows.")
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


def _open(path: Path, layer: str | None, shapes: tuple[str, ...], encoding: str | None) -> Any:
    """Return the table in a file, as it stands."""
    if not path.stat().st_size and path.is_file():
        raise InputError(f"{path} is empty.")
    if path.suffix.lower() in _PARQUET:
        refuse_options(f"{path} has no layers", layer=layer)
        return _open_parquet(path)
    decode(b"text", str(path), encoding)  # This refuses an unknown encoding, which GDAL ignores.
    geopandas, pyogrio = require("geopandas", "gis"), require("pyogrio", "gis")
    if path.suffix.lower() == ".shp":
        for part in (".shx", ".dbf"):
            if not any(path.with_suffix(suffix).exists() for suffix in (part, part.upper())):
                raise InputError(f"{path} needs its {part} file, which is not in the same folder.")
    dataset_of, shape_of = {}, {}
    try:
        for dataset in _datasets(path):
            for name, shape in pyogrio.list_layers(dataset):
                dataset_of[name] = dataset
                shape_of[name] = str(shape)
        chosen = _choose_layer(path, shape_of, layer, shapes)
        frame = geopandas.read_file(dataset_of[chosen], layer=chosen, encoding=encoding)
    except (RuntimeError, UnicodeError, zipfile.BadZipFile) as error:
        cause = str(error).partition("; It might help")[0].rstrip(".")
        raise InputError(f"{path} cannot be read as a GIS layer: {cause}.") from None
    if path.suffix.lower() in (".geojson", ".json"):
        _check_features(path, len(frame))
    return frame


def _check_features(path: Path, rows_read: int) -> None:
    """GDAL skips a GeoJSON feature whose type is misspelt, and says nothing."""
    try:
        kinds = [feature.get("type") for feature in json.loads(path.read_bytes())["features"]]
    except (AttributeError, KeyError, TypeError, ValueError):
        return  # It is not a plain collection of features.
    wrong = [row for row, kind in enumerate(kinds) if kind != "Feature"]
    if wrong and rows_read < len(kinds):
        found = brief(kinds[wrong[0]])
        raise InputError(f"{path}: feature {wrong[0] + 1} has the type {found}, not 'Feature'.")


def _datasets(path: Path) -> list[str]:
    """Return what GDAL must open: the file, or each dataset in a zip, in whatever folder."""
    if path.suffix.lower() != ".zip":
        # pyogrio takes "!" for the mark of an archive, unless the path is one of GDAL's own.
        prefix = "/vsisubfile/0," if "!" in str(path.absolute()) else ""
        return [f"{prefix}{path.absolute()}"]
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist() if "__MACOSX" not in name]
    kinds = {*LAYER_SUFFIXES} - {".dbf", ".zip", *_PARQUET}
    # A File Geodatabase is a folder, which shows only as the parent of its members.
    inside = [part for m in members for part in (m, m.parent) if part.suffix.lower() in kinds]
    return [f"/vsizip/{{{path.absolute()}}}/{member}" for member in dict.fromkeys(inside)]


def _choose_layer(
    path: Path, shape_of: dict[str, str], layer: str | None, shapes: tuple[str, ...]
) -> str:
    """Return `layer`, or else the only layer, or the only one that may hold these `shapes`."""
    if not shape_of:
        raise InputError(f"{path} holds no GIS layer.")
    names = listing(list(shape_of), 20)
    if layer is not None:
        if layer not in list(shape_of):
            raise InputError(f"{path} has no layer {brief(layer)}. It has {names}.")
        return layer
    fitting = [n for n in shape_of if any(kind in shape_of[n] for kind in (*shapes, "Unknown"))]
    first, *others = fitting or shape_of
    if others:
        remedy = f"Choose one, as in {arg('layer', first)}."
        raise InputError(f"{path} has several layers: {names}.", remedy)
    return first


def _open_parquet(path: Path) -> Any:
    """Return GeoParquet as a GeoDataFrame, and plain Parquet as a DataFrame."""
    parquet, arrow = require("pyarrow.parquet", "tables"), require("pyarrow", "tables")
    try:
        has_geometry = b"geo" in (parquet.read_schema(path).metadata or {})
        library = require("geopandas", "gis") if has_geometry else require("pandas", "tables")
        frame = library.read_parquet(path)
    except (arrow.ArrowException, ValueError, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {str(error).rstrip('.')}.") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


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
