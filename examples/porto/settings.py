"""Choose the settings of the learned priors, without the test trips."""

import numpy as np
import priors
from estimators import bridge
from trips import Windows

import nx_bridges as nxb

STRENGTHS = (None, 1, 0.5, 0.25, 0.1)
SLOWEST = (0.5, 1, 2)


def choose(G, L, trips):
    """Return the best strength for one commodity, and the best speed and strength for two.

    Each half of `trips` is scored under the prior learned from the other.
    """
    halves = [(trips[i::2], Windows(trips[1 - i :: 2], 120)) for i in (0, 1)]

    def error(slowest, strength):
        errors = []
        for some, windows in halves:
            if slowest is None:
                prior = priors.learned(L, some, strength)
            else:
                prior = priors.learned_by_kind(L, priors.by_pace(G, some, slowest), strength)
            errors.append(
                nxb.score(bridge(prior, windows), windows.flow, complete=True).relative_l1
            )
        return np.mean(errors)

    print("| standing under | " + " | ".join(f"strength {s}" for s in STRENGTHS) + " |")
    print("|---" * (1 + len(STRENGTHS)) + "|")
    errors = {}
    for slowest in (None, *SLOWEST):
        errors.update({(slowest, s): error(slowest, s) for s in STRENGTHS})
        cells = " | ".join(f"{errors[slowest, s]:.3f}" for s in STRENGTHS)
        print(f"| {f'{slowest} m/s' if slowest else 'one commodity'} | {cells} |", flush=True)
    one = min((key for key in errors if key[0] is None), key=errors.get)
    return one[1], min((key for key in errors if key[0]), key=errors.get)
