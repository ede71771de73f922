"""The paper's trials and scenarios, from `data/settings.toml`."""

import tomllib
from pathlib import Path
from typing import Any

import bambi as bmb

import clusterssd as ssd

DATA = Path(__file__).resolve().parents[1] / "data"
SETTINGS = tomllib.loads((DATA / "settings.toml").read_text(encoding="utf-8"))
SEED = SETTINGS["seed"]


def trial(
    setting: str = "main", average: str = "bootstrap_per_arm", **changes: Any
) -> ssd.Trial:
    """The trial of Section 6 (`"main"`) or Appendix D (`"small"`)."""
    chosen = SETTINGS[setting]
    cluster_sd = bmb.Prior("Uniform", lower=0, upper=chosen["largest_cluster_sd"])
    arguments = {
        "formula": "event ~ treated + (1 | household)",
        "family": "bernoulli",
        "priors": {
            "Intercept": bmb.Prior("Normal", mu=0, sigma=chosen["intercept_variance"] ** 0.5),
            "treated": bmb.Prior("Normal", mu=0, sigma=chosen["treatment_variance"] ** 0.5),
            "1|household": bmb.Prior("Normal", mu=0, sigma=cluster_sd),
        },
        "layout": ssd.Parallel(chosen["cluster_sizes"], randomization="coin"),
        "hypothesis": ssd.Hypothesis(upper=chosen["margin"]),
        "estimand": ssd.Marginal(average=average),
    }
    return ssd.Trial(**(arguments | changes))


def scenario(number: int, icc: str = "low", setting: str = "main") -> ssd.Scenario:
    """Scenario 1 to 4, at the `"low"`, `"moderate"` or `"high"` ICC."""
    chosen = SETTINGS[setting]
    return ssd.Scenario.from_means(
        control=chosen["control"],
        treated=chosen["treated"][number - 1],
        icc=SETTINGS["icc"][icc],
        icc_scale="latent",
    )
