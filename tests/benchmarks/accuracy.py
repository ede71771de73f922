"""The importance engine against the stored answers of long NUTS runs."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engine_cases import CASES, errors_against_nuts

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="names in tests/engine_cases.py; by default all")
    parser.add_argument("--seeds", type=int, default=100, help="fits of each margin")
    options = parser.parse_args()
    print("| Model | Mean error | NUTS's standard error | Error SD |")
    print("| --- | ---: | ---: | ---: |")
    for name in options.cases or CASES:
        errors, own = errors_against_nuts(name, options.seeds)
        # Errors within a tail move together, and the two tails are nearly independent.
        standard_error = np.hypot(*own.reshape(2, -1).mean(axis=1)) / 2
        print(f"| {name} | {errors.mean():+.3f} | {standard_error:.3f} | {errors.std():.3f} |", flush=True)
