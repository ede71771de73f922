"""How often the 95% intervals for a size and for an effect hold the answer of a far longer search."""

import sys
import warnings
from pathlib import Path

import loky
import numpy as np

import clusterssd as ssd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from trials import gaussian, gaussian_trial

SEARCHES = 100
REPS = 1000
TRUTH_REPS = 100_000


def search(unknown, reps, seed):
    """40 clusters at an ICC of 0.05, with the threshold tuned."""
    warnings.simplefilter("ignore")
    find = {"cluster_size": ssd.find_cluster_size, "effect": ssd.find_effect}[unknown]
    options = {"clusters": 40, "null": gaussian(0, 0.05), "reps": reps, "seed": seed, "progress": False}
    design = find(gaussian_trial(), gaussian(0.3, 0.05), **options)
    return getattr(design, unknown), *design.interval


if __name__ == "__main__":
    pool = loky.get_reusable_executor(env={"LOKY_MAX_CPU_COUNT": "1", "OPENBLAS_NUM_THREADS": "1"})
    for unknown in ("cluster_size", "effect"):
        truth = pool.submit(search, unknown, TRUTH_REPS, 0)
        _, low, high = np.transpose(
            list(pool.map(search, [unknown] * SEARCHES, [REPS] * SEARCHES, range(1, SEARCHES + 1)))
        )
        answer = truth.result()[0]
        print(
            f"{unknown}: {((low <= answer) & (answer <= high)).sum()} of {SEARCHES} hold {answer:.4g}",
            flush=True,
        )
