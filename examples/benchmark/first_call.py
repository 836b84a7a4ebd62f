"""Time one call of `solve` in this new process, with whichever nx_bridges is on the path.

The call comes pickled on standard input, in types that every version can read.
"""

import json
import pickle
import sys
import time

import nx_bridges as nxb

if __name__ == "__main__":
    arguments, observations, keywords = pickle.load(sys.stdin.buffer)
    observations = [getattr(nxb, kind)(**fields) for kind, fields in observations]
    start = time.perf_counter()
    result = nxb.solve(*arguments, observations=observations, write=False, **keywords)
    print(json.dumps([time.perf_counter() - start, result.sweeps, result.kl, nxb.__file__]))
