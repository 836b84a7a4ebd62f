"""Decide what GDAL may open, so that reading a file reads that file and nothing else.

GDAL picks a driver by a file's content, whatever its name. Some drivers only point to other files,
servers or programs, and others follow links to a coordinate system or a schema. pyogrio cannot
restrict the drivers. So a file goes to GDAL only if it begins like a format that holds its own
data. JSON and GML go as drafts in a temporary folder, with their links cut.
"""

import json
import re
import shutil
import sqlite3
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from typing import Any, NamedTuple

from .._utils.errors import InputError, brief, passing, warn
from .._utils.files import GZIP_START, Limits, decode, format_suffix, read_bytes

_TEXT = (".geojson", ".geojsonl", ".gml", ".kml", ".mif")
DATASET_SUFFIXES = (*_TEXT, ".shp", ".shz", ".gpkg", ".fgb", ".gdb", ".kmz", ".tab", ".sqlite")
"""The extensions that are looked for in a zip."""

_HEAD = 100_000
"""How many bytes show a file's format. GDAL looks at fewer."""
_JSON = re.compile(rb"(?:\xff\xfe|\xfe\xff|\xef\xbb\xbf)?[\s\0\x1e]*(?:\w+\()?\{")
_GML = re.compile(rb"\W*<.*opengis\.net/gml", re.DOTALL)
_MAPINFO = rb"\W*(?i:!table|version\s+\d|(?:charset|delimiter|coordsys|columns|unique|index)\s)"
_OWN_DATA = re.compile(
    rb"""\0\0\x27\x0a | fgb\x03 | PK\x03\x04 | SQLite\ format\ 3\0  # shapefile, FlatGeobuf, ...
      | \W*<(?:.*<)?(?:\w+:)?(?:kml|gpx)\b
      | (?:\xff\xfe|\xfe\xff\0)<\0.*k\0m\0l\0                       # KML in UTF-16
      | \s*(?:0\s+SECTION|999\s) | AutoCAD\ Binary | """
    + _MAPINFO,
    re.VERBOSE | re.DOTALL,
)
_POINTS_ELSEWHERE = re.compile(
    rb"<OGR(?:VRT|WFS)DataSource|<(?:\w+:)?WFS_Capabilities|gdal_streamed_alg"
    rb"|^" + _MAPINFO + rb".*(?:open\s+table|\\IsSeamless)",
    re.IGNORECASE | re.DOTALL,
)
"""The marks of GDAL's virtual layers, services and pipelines, and of MapInfo's views."""
_SCHEMA_LINK = re.compile(rb"schemaLocation(?=\s*=)|xml\.nls\.fi/ktjkiiwfs", re.IGNORECASE)
"""What makes GDAL fetch a schema: a link, or the one namespace whose links it has built in."""
_CRS_MEMBER = re.compile(
    r"""["'](?:c|\\u00[46]3)(?:r|\\u00[57]2)(?:s|\\u00[57]3)["']\s*:\s*(?=\{)""", re.IGNORECASE
)
_OUTSIDE_TABLE = re.compile(r"\busing\W+virtual(?!spatialindex|elementary|knn)", re.IGNORECASE)
"""A virtual table of SpatiaLite or GDAL, which is another file unless it is an index."""
_NEXT_FEATURE = re.compile(r"\}[ \t]*[\n\x1e][\s\x1e]*\{")
"""Two objects with no comma between them."""
_DIALECTS = {
    "JSONFG": re.compile(r'"coordRefSys"\s*:|ogc-json-fg-1-|spec/json-fg-1/'),
    "GeoJSON": re.compile(r'"(?i:type)"\s*:\s*"Feature(?:Collection)?"'),
    "TopoJSON": re.compile(r'"(?i:type)"\s*:\s*"Topology"'),
    "ESRIJSON": re.compile(r'"(?:attributes|geometryType|fieldAliases)"\s*:'),
}
"""GDAL's drivers for JSON, each with what gives its format away. The first that fits is used."""


class Dataset(NamedTuple):
    """Something that GDAL may open."""

    address: str
    member: str
    """Its place in a zip, or else its file's name."""
    packed_size: int = 0
    """The bytes that GDAL will unpack if it is read."""
    is_json: bool = False
    key: str | None = None
    """The name of the features' ids, where GDAL does not give it."""
    kinds: Sequence[Any] = ()
    """The "type" of each feature of GeoJSON."""
    crs_link: str | None = None
    """The link that was cut out, which the file gave for its coordinate system."""


@dataclass
class Opener:
    """Finds the datasets in the file at `path`. They last as long as the folder `drafts` does."""

    path: Path
    drafts: Path
    limits: Limits
    encoding: str | None

    def datasets(self) -> list[Dataset]:
        """Return the file, or each dataset in a zip, in whatever folder."""
        if self.path.suffix.lower() == ".zip":
            with zipfile.ZipFile(self.path) as archive:
                return list(self._members(archive))
        if self.path.suffix.lower() == ".shp":
            for part in (".shx", ".dbf"):
                if not any(self.path.with_suffix(end).exists() for end in (part, part.upper())):
                    raise InputError(
                        f"{self.path} needs its {part} file, which is not in the same folder."
                    )
        return [self._dataset(self.path, self.path.name, str(self.path))]

    def _members(self, archive: zipfile.ZipFile) -> Iterator[Dataset]:
        """Measure the datasets by the zip's directory, and unpack those that must be looked into.

        Shapefiles and geodatabases stay packed. A download often has large ones beside the
        streets, so only the one that is read counts towards the limit.
        """
        for repeated, uses in Counter(archive.namelist()).items():
            if uses > 1 and repeated.lower().endswith(DATASET_SUFFIXES):
                fact = f"{self.path} has {uses} files called {repeated!r}."
                raise InputError(fact, "Unpack the one that you mean.")
        parts = {PurePosixPath(p.filename): p for p in archive.infolist() if not p.is_dir()}
        parts = {name: part for name, part in parts.items() if "__MACOSX" not in name.parts}
        # A File Geodatabase is a folder, which shows only as the parent of its members.
        owned: dict[PurePosixPath, list[zipfile.ZipInfo]] = {}
        for name, part in parts.items():
            in_folder = name.parent.suffix.lower() == ".gdb"
            owned.setdefault((name.parent if in_folder else name).with_suffix(""), []).append(part)
        members = [name.parent if name.parent.suffix.lower() == ".gdb" else name for name in parts]
        members = [m for m in dict.fromkeys(members) if m.suffix.lower() in DATASET_SUFFIXES]
        loose = [m for m in members if m in parts and m.suffix.lower() != ".shp"]
        to_unpack = {p for m in loose for p in owned[m.with_suffix("")]}
        text_size = sum(parts[m].file_size for m in loose if m.suffix.lower() in _TEXT)
        self._check_size(text_size, self.limits.text_size)
        self._check_size(sum(part.file_size for part in to_unpack), self.limits.size)
        folder = mkdtemp(dir=self.drafts)
        unpacked = {part: Path(archive.extract(part, folder)) for part in to_unpack}

        for member in members:
            title = f"{member} in {self.path}"
            if member in loose:
                yield self._dataset(unpacked[parts[member]], str(member), title)
                continue
            if member in parts:
                with archive.open(parts[member]) as file:
                    _check_start(file.read(_HEAD), title)
            size = sum(part.file_size for part in owned[member.with_suffix("")])
            yield Dataset(f"/vsizip/{{{self.path.absolute()}}}/{member}", str(member), size)

    def _check_size(self, size: int, most: int) -> None:
        self.limits.check(self.path, size, most, "bytes when unpacked")

    def _draft(self, name: str, data: bytes) -> Path:
        draft = Path(mkdtemp(dir=self.drafts), name)
        draft.write_bytes(data)
        return draft

    def _dataset(self, file: Path, member: str, name: str) -> Dataset:
        """Return what GDAL may open for a file on the disk, which messages call `name`."""
        if file.is_dir():
            for table in file.glob("*.[tT][aA][bB]"):
                _check_start(_head(table), str(table))
            return Dataset(_address(file), member)
        head = _head(file)
        if head.startswith(GZIP_START):
            unpacked = read_bytes(file, self.limits)
            file = self._draft(re.sub(r"(?i)\.gz$", "", file.name), unpacked)
            head = unpacked[:_HEAD]
        # A dBASE table has no mark, but the zero bytes of its header hide any other format's.
        if format_suffix(file) == ".dbf" and b"\0" in head[:16]:
            return Dataset(_address(file), member)
        if _JSON.match(head):
            return self._json(file, member, name)
        _check_start(head, name)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:
                size = sum(part.file_size for part in archive.infolist())
            is_text = file.suffix.lower() != ".shz"
            self._check_size(size, self.limits.text_size if is_text else self.limits.size)
        elif head.startswith(b"SQLite"):
            _check_tables(file, name)
        elif _GML.match(head):
            file = self._gml(file)
        return Dataset(_address(file), member)

    def _gml(self, file: Path) -> Path:
        """Return a draft of GML and of the schema beside it, with no links to other schemas."""
        draft = Path(mkdtemp(dir=self.drafts), file.name)
        for part in filter(Path.is_file, (file, file.with_suffix(".xsd"))):
            content = _SCHEMA_LINK.sub(rb"\g<0>Unused", read_bytes(part, self.limits))
            draft.with_name(part.name).write_bytes(content)
        if (fields := file.with_suffix(".gfs")).is_file():
            shutil.copy(fields, draft.parent)
        return draft

    def _json(self, file: Path, member: str, name: str) -> Dataset:
        """Return a draft of any of the JSON formats, whose address names the driver."""
        data = read_bytes(file, self.limits)
        self.limits.check(name, data.count(b'"Feature"'), self.limits.rows, "rows")
        text, is_guessed = decode(data, name, self.encoding)
        del data
        if is_guessed:
            remedy = passing("encoding", "cp1250", "or the like if its names look wrong")
            warn(f"{name} is not UTF-8, so it is read as Windows-1252.", remedy)
        # A sequence of features becomes a collection, whose driver can leave times as they are.
        if _NEXT_FEATURE.search(text) or text.startswith("\x1e"):
            features = _NEXT_FEATURE.sub("},{", text).strip()
            text = f'{{"type": "FeatureCollection", "features": [{features}]}}'
        try:
            text, link = self._without_crs_links(text, name)
            key, kinds = self._outline(text, name)
        except RecursionError:
            raise InputError(f"{name} is nested too deeply to be a GIS layer.") from None
        driver = next((d for d, mark in _DIALECTS.items() if mark.search(text)), "GeoJSON")
        draft = self._draft(file.name, text.encode())
        return Dataset(
            f"{driver}:{draft}", member, is_json=True, key=key, kinds=kinds, crs_link=link
        )

    def _without_crs_links(self, text: str, name: str) -> tuple[str, str | None]:
        """Cut out each "crs" that is a link, as GeoJSON allowed before RFC 7946. Return one too."""
        kept, start, link = [], 0, None
        is_valid = False
        for match in _CRS_MEMBER.finditer(text):
            try:
                crs, end = json.JSONDecoder().raw_decode(text, match.end())
            except ValueError:
                # In valid JSON, this match lies inside a text. GDAL also reads invalid JSON.
                if is_valid := is_valid or _is_valid_json(text):
                    continue
                raise InputError(f"{name} has a 'crs' that is not valid JSON.") from None
            kinds = [str(kind).lower() for word, kind in crs.items() if word.lower() == "type"]
            if match.end() >= start and any(kind.startswith(("link", "url")) for kind in kinds):
                link = brief(crs.get("properties"))
                kept.append(text[start : match.end()])
                start = end
        return "null".join([*kept, text[start:]]), link

    def _outline(self, text: str, name: str) -> tuple[str | None, list[Any]]:
        """Check a collection's size. Return "id" if its features are numbered, and their types."""
        try:
            # The coordinates are most of the file, and are dropped as they come.
            collection = json.loads(text, object_hook=lambda o: None if "coordinates" in o else o)
            features = collection["features"]
            kinds = [feature.get("type") for feature in features]
            fields = {field for feature in features for field in feature.get("properties") or ()}
        except (AttributeError, KeyError, TypeError, ValueError):
            return None, []  # It is not a plain collection of features.
        self.limits.check_table(name, len(features), len(features) * len(fields))
        ids = {feature["id"] for feature in features if isinstance(feature.get("id"), int)}
        return "id" if len(ids) == len(features) else None, kinds


def _is_valid_json(text: str) -> bool:
    try:
        json.loads(text, object_hook=lambda _: None)
    except ValueError:
        return False
    return True


def _head(file: Path) -> bytes:
    with file.open("rb") as opened:
        return opened.read(_HEAD)


def _address(file: Path) -> str:
    """pyogrio takes "!" for the mark of an archive, unless the path is one of GDAL's own."""
    address = str(file.absolute())
    return f"/vsisubfile/0,{address}" if "!" in address else address


def _check_start(head: bytes, name: str) -> None:
    """Refuse a file that does not begin like a format that holds its own data."""
    if _POINTS_ELSEWHERE.search(head.partition(b"\0")[0]):
        raise _points_elsewhere(name)
    if not (_OWN_DATA.match(head) or _GML.match(head)):
        raise InputError(
            f"{name} cannot be read as a GIS layer: its content is in no format that is known.",
            "Save it as a GeoPackage.",
        )


def _check_tables(file: Path, name: str) -> None:
    """Refuse a database with a table that is another file."""
    address = f"{file.absolute().as_uri()}?immutable=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            tables = database.execute("SELECT sql FROM sqlite_master WHERE rootpage = 0").fetchall()
    except sqlite3.Error as error:
        raise InputError(f"{name} cannot be read as a GIS layer: {error}.") from None
    if any(_OUTSIDE_TABLE.search(str(sql)) for (sql,) in tables):
        raise _points_elsewhere(name)


def _points_elsewhere(name: str) -> InputError:
    fact = f"{name} points to data in another file or on a server, which is never opened."
    return InputError(fact, "Read that data itself, or save the layer as a GeoPackage.")
