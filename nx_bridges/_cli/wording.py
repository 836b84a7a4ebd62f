"""The library's messages name keyword arguments. Here they name options."""

import re
from collections.abc import Callable
from functools import partial

_KEYWORDS = (
    "agents|commodities|complete|creation|crs|dead_ends|decimal|encoding|interval|max_memory|"
    "method|parking|population|sheet|start|stay|steps|weight|lot"
)
_BARE = "max_sweeps|max_memory|start_parked|u_turn|trip_length|parked_share|open_boundary"

_Replacement = str | Callable[[re.Match[str]], str]
_RULES: list[tuple[str, _Replacement]] = [
    (r" The last iterate is this error's \.result\.", ""),
    (
        r"give them (?:as|an sd, as in) Snapshot\(\.\.\., sd=\.\.\.\)",
        "add an sd column or pass --sd",
    ),
    (
        r"Give initial or final, a Total .*?, or population=",
        "Pass --complete if the places that a step leaves out are empty, or give --total, "
        "or --population if agents park",
    ),
    (r'columns=\{"(\w+)": None\}', r"--column \1="),
    (r'columns=\{"(\w+)": "(.*?)"\}', lambda m: f"--column {m[1]}={_word(m[2])}"),
    (r"name that system in G\.graph\['crs'\]", "name that system with --crs"),
    (r", or pass pos=\{node: \(x, y\)\}", ""),
    (r", or a Vehicle whose preferences and access open its roads", ""),
    (r"Give 'car', 'truck' or a Vehicle under a name.*", "Give car, truck or NAME=truck."),
    (r"\b(?:The graph )?G is\b", "The network is"),
    (r"\b(?:The graph G|of G)\b", lambda m: "The network" if m[0][0] == "T" else "of the network"),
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
    (r"^(commodities|vehicles)(?=:)", lambda m: _option(m[1])),
    (r"^(steps|population|threads|sd)(?= (?:must|is) )", lambda m: _option(m[1])),
]
_NAME = r"""(?<![\w=])'[^']*'(?!\w)|[^\s=]*[/\\]\S*|[\w.=-]+\.[A-Za-z]{3,7}\b"""
"""A quoted id or a file's name, which stays as it is."""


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
