"""Remake NUTS's answers for the cases in tests/engine_cases.py. Each takes a minute or two."""

import argparse
import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import clusterssd as ssd
from engine_cases import CASES, STORED, file_of, nuts_quantiles

QUANTILES = STORED.parent / "nuts-quantiles.csv"


def remake(name, draws):
    if not file_of(name).exists():
        trial, scenario, clusters = CASES[name]
        data = ssd.simulate(trial, scenario, clusters, reps=1, seed=1, progress=False).dataset(0)
        data.to_csv(file_of(name), index=False, float_format="%.4f")
    found = nuts_quantiles(name, draws)
    if QUANTILES.exists():
        found = pd.concat([pd.read_csv(QUANTILES).query("case != @name"), found])
    found.to_csv(QUANTILES, index=False, float_format="%.7g")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--draws", type=int, default=12_500, help="in each of the four chains")
    options = parser.parse_args()
    for name in options.cases or CASES:
        remake(name, options.draws)
        print(name, flush=True)
