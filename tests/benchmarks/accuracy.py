"""The importance engine against long NUTS runs. Usage: python tests/benchmarks/accuracy.py [CASE ...]"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engine_cases import CASES, errors_against_nuts

DRAWS, SEEDS = 15_000, 25

if __name__ == "__main__":
    print("| Model | Mean error | NUTS's standard error | Error SD | R-hat | Divergences |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name in sys.argv[1:] or CASES:
        errors, own, diagnostics = errors_against_nuts(name, DRAWS, SEEDS)
        # Errors within a tail move together, and the two tails are nearly independent.
        standard_error = np.hypot(*own.reshape(2, -1).mean(axis=1)) / 2
        print(
            f"| {name} | {errors.mean():+.3f} | {standard_error:.3f} | {errors.std():.3f} "
            f"| {diagnostics['r_hat']:.3f} | {diagnostics['divergences']} |",
            flush=True,
        )
