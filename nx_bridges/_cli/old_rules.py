"""The library's messages name keyword arguments. Here they name options."""

import re
from collections.abc import Callable
from functools import partial

_KEYWORDS = (
    "agents|commodities|complete|creation|crs|dead_ends|decimal|encoding|interval|max_memory|"
    "method|parking|population|sheet|start|stay|steps|weight|lot|too_far|two_way|duplicates"
)
_BARE = (
    "max_sweeps|max_memory|start_parked|u_turn|trip_length|parked_share|open_boundary|"
    "max_distance|max_angle|too_far|two_way"
)

_Replacement = str | Callable[[re.Match[str]], str]
_RULES: list[tuple[str, _Replacement]] = [
    (r" The last iterate is this error's \.result\.", ""),
    (
        r"give them (?:as|an sd, as in) Snapshot\(\.\.\., sd=\.\.\.\)",
        "add an sd column or pass --sd",
    ),
    (r"give the counts an sd", "add an sd column or pass --sd"),
    (r"Counts at coordinates go through snap_counts first", "Or give lon and lat"),
    (r"with columns=(?=\.)", "with --column"),
    (r'columns=\{"(\w+)": None\}', r"--column \1="),
    (r'columns=\{"(\w+)": "(.*?)"\}', lambda m: f"--column {m[1]}={_word(m[2])}"),
    (r"name that system in G\.graph\['crs'\]", "name that system with --crs"),
    (r"Set G\.graph\['crs'\]", "Pass --crs"),
    (r"G\.graph has no 'crs'", "the network has no coordinate system. Pass --crs"),
    (r"G\.graph\['crs'\]", "The network's crs"),
    (r'dead_ends="stay" or "park"', "--dead-ends stay or park"),
    (r", or pass pos=\{node: \(x, y\)\}", ""),
    (r", or a Vehicle whose preferences and access open its roads", ""),
    (r"Give 'car', 'truck' or a Vehicle under a name.*", "Give car, truck or NAME=truck."),
    (r"\bof G\b", "of the network"),
    (r"\b(?:The graph G\b|G(?= is\b))", "The network"),
    (r"\buse (?:a )?Total\b(?:\(.*?\))?", "use --total"),
    (r"\bA role in columns\b", "The role in --column"),
    (r"\bnormalize=False", "--no-normalize"),
    (r"\bUse step=", "Use --road "),
    (r"(?<= )step=(?= )", "--at-step"),
    (rf"\b({_KEYWORDS})=None", lambda m: f"{_option(m[1])} none"),
    (rf"""\b({_KEYWORDS})=(["'])(.*?)\2""", lambda m: f"{_option(m[1])} {_word(m[3])}"),
    (rf"(?<![-\w])({_KEYWORDS})=(\d?)", lambda m: f"{_option(m[1])} {m[2]}".rstrip()),
    (rf"\b({_BARE})\b", lambda m: _option(m[1])),
    (r"(?<![-\w])tol\b", "--tol"),
    (r"\b(set|raise|pass) (stay|population)\b", lambda m: f"{m[1]} {_option(m[2])}"),
    (r"^duplicates(?= is for)", "--duplicates"),
    (r"^(commodities|vehicles)(?=:)", lambda m: _option(m[1])),
    (r"^(steps|population|threads|sd)(?= (?:must|is) )", lambda m: _option(m[1])),
]
_ROAD_RULES = [
    (r"may help: set stay", "would help: lower --road, since none waits on a short road"),
    (r"pass population=? with parking and creation rates", "pass --open-boundary and --population"),
    (r", or give parking rates where .*? must appear", ""),
]
"""The road prior makes its own rates, so the options that set them are refused."""
_NAME = r"""(?<![\w=])'[^']*'(?!\w)|[^\s=]*[/\\]\S*|[\w.=-]+\.[A-Za-z]{3,7}\b"""
"""A quoted id or a file's name, which stays as it is."""


def fitted_to(message: str, *, road: bool, snapshots: bool) -> str:
    """Return the solver's `message` with only the remedies that this command can take."""
    complete = "--complete if the places that a step leaves out are empty, " * snapshots
    parked = "--open-boundary and --population N if they enter, leave and park"
    fixes = f"{complete}--total N for their number, or "
    fixes += parked if road else "--population N if agents park"
    message = re.sub(
        r"Give initial or final, a Total .*?, or population=", f"Pass {fixes}", message
    )
    for pattern, replacement in _ROAD_RULES if road else ():
        message = re.sub(pattern, replacement, message)
    return message


def reworded(message: str) -> str:
    """Return `message` in the words of the command line."""
    for pattern, replacement in _RULES:
        message = re.sub(f"{pattern}|(?P<name>{_NAME})", partial(_replace, replacement), message)
    return message


def _replace(replacement: _Replacement, match: re.Match[str]) -> str:
    if match["name"]:
        return match["name"]
    return match.expand(replacement) if isinstance(replacement, str) else replacement(match)


def _option(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def _word(value: str) -> str:
    return value if re.fullmatch(r"[\w:-]+", value) else f'"{value}"'
