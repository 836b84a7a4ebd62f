"""Roanoke's streets and measured weekday counts, read as their repository lays them out.

The files are those of github.com/byu-transpolab/roanoke_benchmark (CC0), courtesy of the Virginia
Department of Transportation and the Roanoke Valley Transportation Planning Organization.
"""

import csv
import struct
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import networkx as nx

MILE = 1609.344
HIGHWAY = {
    "interstate_principal_freeway": "motorway",
    "minor_freeway": "trunk",
    "highspeed_ramp": "motorway_link",
    "lowspeed_ramp": "motorway_link",
    "principal_arterial": "primary",
    "major_arterial": "primary",
    "minor_arterial": "secondary",
    "major_collector": "tertiary",
    "minor_collector": "unclassified",
    "local": "residential",
    "external_station_connector": "road",
}
"""The nearest OpenStreetMap class of each kind of link that is a street. "road" is no class."""


class Roanoke(NamedTuple):
    graph: nx.DiGraph
    """With OSMnx's attribute names. A node's `activity` is its share of residents and jobs."""
    counts: dict
    """Vehicles on an average weekday, by edge."""
    stations: dict
    """The station of each counted edge. All edges of a station carry the same count."""
    agency: dict
    """The forecast of the agency's travel model, by counted edge."""


def read(folder):
    """Read a clone of the repository, or a folder with the same layout."""
    tables = Path(folder, "network", "roanoke", "hwy")
    links, nodes = rows(tables / "link.csv"), rows(tables / "node.csv")
    G = nx.DiGraph(crs="EPSG:4326")
    for link in links:  # one direction each, although the column `directed` says otherwise
        if link["facility_type"] in HIGHWAY:
            G.add_edge(
                *_ends(link),
                highway=HIGHWAY[link["facility_type"]],
                length=float(link["length"]) * MILE,
                speed_kph=float(link["free_speed"]) * MILE / 1000,
                name=link["name"],
                **({"lanes": int(link["lanes"])} if int(link["lanes"]) else {}),
            )
    for node in nodes:
        if int(node["node_id"]) in G:
            G.add_node(int(node["node_id"]), x=float(node["x_coord"]), y=float(node["y_coord"]))
    nx.set_node_attributes(G, _activity(G, links, rows(tables / "zones.csv")), "activity")

    counts, stations = {}, {}
    for record in _dbf_rows(Path(folder, "src", "roanoke", "hwy", "links_shape.dbf")):
        edge = int(record["A"]), int(record["B"])
        if float(record["AAWDT"] or 0) > 0:
            counts[edge], stations[edge] = float(record["AAWDT"]), record["TMS_ID"]
    return Roanoke(G, counts, stations, _forecast(links, rows(tables / "links_vol.csv"), counts))


def _activity(G, links, zones):
    """Share each zone's residents and jobs among the street nodes that its connectors reach."""
    reached = defaultdict(list)
    for link in links:
        zone, node = _ends(link)
        if link["facility_type"] == "centroid_connector" and node in G:
            reached[zone].append(node)
    activity = Counter(dict.fromkeys(G, 0.0))
    for zone in zones:
        nodes = reached[int(zone["Z"])] if zone["Z"].isdigit() else []
        for node in nodes:
            activity[node] += (float(zone["POP"]) + float(zone["EMP"])) / len(nodes)
    return activity


def _forecast(links, volumes, counts):
    """Some link ids repeat among the volumes, so a row must also carry the link's count."""
    by_id = {(row["link_id"], float(row["AAWDT"])): float(row["mpo_vol_total"]) for row in volumes}
    counted = (link for link in links if _ends(link) in counts)
    return {_ends(link): by_id[link["link_id"], counts[_ends(link)]] for link in counted}


def _ends(link):
    return int(link["from_node_id"]), int(link["to_node_id"])


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _dbf_rows(path):
    """Read a dBASE table: a header, 32 bytes for each field, and records of fixed width."""
    data = Path(path).read_bytes()
    records, header, width = struct.unpack_from("<IHH", data, 4)
    fields, offset = {}, 1  # a record opens with a mark that says whether it was deleted
    for at in range(32, header - 32, 32):
        name, size = struct.unpack_from("<11s5xB", data, at)
        fields[name.split(b"\0")[0].decode()] = slice(offset, offset + size)
        offset += size
    for at in range(header, header + records * width, width):
        record = data[at : at + width].decode("latin-1")
        if record[0] != "*":
            yield {name: record[span].strip() for name, span in fields.items()}
