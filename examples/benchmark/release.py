"""This version against release 0.1, each on the first call of a new process."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nx_bridges as nxb

from .workloads import Workload

RELEASE = "60f2b06"
PATIENCE = 60
"""The seconds after which a call is stopped."""


class Call(NamedTuple):
    seconds: float
    sweeps: int
    kl: float


@contextmanager
def released() -> Iterator[Path]:
    """Yield a temporary folder with the released package, taken from this repository."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "nx_bridges"]
        root = Path(__file__).parents[2]
        archive = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def first_call(package: Path, workload: Workload, observations: Sequence[Any]) -> Call | None:
    """Solve with the nx_bridges in the folder `package`. Return None if that takes too long."""
    arguments = workload.graph, workload.initial, workload.final, workload.steps
    plain = [
        (type(each).__name__, {field.name: getattr(each, field.name) for field in fields(each)})
        for each in observations
    ]
    try:
        output = subprocess.run(
            [sys.executable, Path(__file__).with_name("first_call.py")],
            input=pickle.dumps((arguments, plain, workload.keywords)),
            env=os.environ | {"PYTHONPATH": str(package)},
            stdout=subprocess.PIPE,
            timeout=PATIENCE + 5,  # and time to start
            check=True,
        ).stdout
    except subprocess.TimeoutExpired:
        return None
    *measured, source = json.loads(output)
    assert Path(source).is_relative_to(package), f"{source} was imported instead"
    return Call(*measured)


def compare(
    release: Path, workload: Workload, observations: Sequence[Any] = (), repeats: int = 1
) -> str:
    """Run the two versions in turn, and describe their median times."""
    here, earlier = Path(nxb.__file__).parents[1], workload.as_weights()
    runs = [
        (first_call(here, workload, observations), first_call(release, earlier, observations))
        for _ in range(repeats)
    ]
    new, old = (
        None if None in calls else Call(*np.median(calls, axis=0))
        for calls in zip(*runs, strict=True)
    )
    if new is None:
        return f"over {PATIENCE} s"
    text = f"{new.seconds:.3g} s, {new.sweeps:.0f} sweeps; release 0.1: "
    if old is None:
        return f"{text}over {PATIENCE} s, **over {PATIENCE / new.seconds:.0f}x**"
    return (
        f"{text}{old.seconds:.3g} s, {old.sweeps:,.0f} sweeps, "
        f"**{old.seconds / new.seconds:.3g}x**, KL {abs(new.kl - old.kl):.0e} apart"
    )
