"""Run the same code with this version of the package and with a release, in new processes.

The function to run must be defined at the top level of a module that the release can import too.
It measures what it likes, and returns plain values::

    def one_call(folder):
        G = nxb.read_tntp(folder / "Anaheim_net.tntp")
        return timed(lambda: nxb.road_prior(G))[0]

    now, then = in_both(one_call, folder, repeats=3)
    print(speed_up(median(now), median(then)))
"""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import nx_bridges as nxb

RELEASE = "f66dbe7"
"""The commit of release 0.3."""
_ROOT = Path(__file__).parents[2]
_RUN_PICKLED_CALL = """
import pickle, sys
package, root, answer = sys.argv[1:]
sys.path[:0] = [package, root]
import nx_bridges
assert nx_bridges.__file__.startswith(package), f"{nx_bridges.__file__} was imported instead"
function, arguments = pickle.load(sys.stdin.buffer)
with open(answer, "wb") as file:
    pickle.dump(function(*arguments), file)
"""


@cache
def _unpacked_release() -> tempfile.TemporaryDirectory[str]:
    """Take the released package from this git repository. The folder is removed at exit."""
    folder = tempfile.TemporaryDirectory()
    command = ["git", "archive", RELEASE, "nx_bridges"]
    archive = subprocess.run(command, cwd=_ROOT, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def _run(package: Path, function: Callable[..., Any], arguments: Any, patience: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer"
        command = [sys.executable, "-c", _RUN_PICKLED_CALL, str(package), str(_ROOT), str(answer)]
        try:
            call = pickle.dumps((function, arguments))
            subprocess.run(command, input=call, timeout=patience, check=True)
        except subprocess.TimeoutExpired:
            return None
        return pickle.loads(answer.read_bytes())


def in_release(function: Callable[..., Any], *arguments: Any, patience: float | None = None) -> Any:
    """Return ``function(*arguments)`` under the release, or None after `patience` seconds."""
    return _run(Path(_unpacked_release().name), function, arguments, patience)


def in_both(
    function: Callable[..., Any], *arguments: Any, repeats: int = 1, patience: float | None = None
) -> tuple[list[Any], list[Any]]:
    """Return the values of `repeats` calls under this version, and of as many under the release.

    The versions take turns, so that a change in the machine's load affects both alike.
    """
    here, now, then = Path(nxb.__file__).parents[1], [], []
    for _ in range(repeats):
        now.append(_run(here, function, arguments, patience))
        then.append(in_release(function, *arguments, patience=patience))
    return now, then


def speed_up(now: float, then: float) -> str:
    """Describe two times in seconds: this version's and the release's."""
    return f"{now:.3g} s; release 0.3: {then:.3g} s, **{then / now:.3g}x**"
