"""What the paper's chapters share: lines from two anchors, against direct simulation."""

import os
import platform
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import loky
import numpy as np
import pandas as pd
from myst_nb import glue
from pandas.io.formats.style import Styler
from scipy.stats import norm

import clusterssd as ssd
import sstarlet
from sstarlet import DATA, SETTINGS

PUBLISHED = tomllib.loads((DATA / "published.toml").read_text(encoding="utf-8"))
REFERENCE = tomllib.loads((DATA / "reference-values.toml").read_text(encoding="utf-8"))
REFERENCE_RATES = pd.read_csv(DATA / "reference-rates.csv")
#: The scenarios' labels, by number.
SCENARIOS = {
    number: f"{number}: {name}" for number, name in enumerate(SETTINGS["scenarios"], 1)
}
#: One core for each worker, and room for the grid's tables, which loky would take for a leak.
WORKER = dict.fromkeys(["LOKY_MAX_CPU_COUNT", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
WORKER["LOKY_MAX_MEMORY_LEAK_SIZE"] = "4e9"
#: A build names a store, in which chapters find one another's simulations.
STORE = os.environ.get("BOOK_STORE")
simulate = partial(ssd.simulate, store=STORE, progress=False)


def z_limit(comparisons: int) -> float:
    """How many SEs the largest of so many sound comparisons exceeds once in 1,000 builds."""
    return float(norm.isf(0.0005 / comparisons))


def widened(tolerance: float, reps: int) -> float:
    """A tolerance for the book's repetitions, grown as Monte Carlo error grows with fewer."""
    return tolerance * max(1, SETTINGS["reps"] / reps) ** 0.5


def band_se(table: pd.DataFrame) -> pd.Series:
    """The standard error that a 95% bootstrap band implies."""
    return (table["high"] - table["low"]) / (2 * norm.ppf(0.975))


def on_all_cores(calls: Mapping[Any, Callable[[], Any]]) -> dict[Any, Any]:
    """The result of each call. A core for each idles less than splitting each in turn."""
    if loky.cpu_count() == 1:
        return {key: call() for key, call in calls.items()}
    pool = loky.get_reusable_executor(timeout=60, env=WORKER)
    futures = {key: pool.submit(call) for key, call in calls.items()}
    return {key: future.result() for key, future in futures.items()}


def simulate_scenarios(
    icc: str, counts: Iterable[int], *, setting: str = "main", reps: int, seed: int
) -> dict[tuple[int, int], ssd.Simulation]:
    """The four scenarios at each count, keyed by scenario and count."""
    run = partial(simulate, sstarlet.trial(setting), reps=reps, seed=seed)
    return on_all_cores(
        {
            (number, count): partial(run, sstarlet.scenario(number, icc, setting), count)
            for count in sorted(set(counts))
            for number in SCENARIOS
        }
    )


def rates(runs: Mapping[tuple[int, int], ssd.Simulation], threshold: Any) -> pd.DataFrame:
    """Each simulation's rate of success and its standard error, by scenario and count."""
    estimates = {key: run.rate(threshold) for key, run in sorted(runs.items())}
    table = pd.DataFrame.from_dict(
        {key: (rate.value, rate.se) for key, rate in estimates.items()},
        orient="index",
        columns=["rate", "se"],
    )
    return table.set_axis(
        pd.MultiIndex.from_tuples(table.index, names=["scenario", "clusters"])
    )


def compare(lines: pd.DataFrame, direct: pd.DataFrame) -> pd.DataFrame:
    """The lines minus direct simulation at the same counts, also in standard errors."""
    lines = lines.loc[direct.index]
    difference = lines["rate"] - direct["rate"]
    return pd.DataFrame(
        {
            "lines": lines["rate"],
            "direct": direct["rate"],
            "difference": difference,
            "z": difference / np.hypot(band_se(lines), direct["se"]),
        }
    )


@dataclass(frozen=True)
class Study:
    """One ICC setting: four scenarios, by the lines and by direct simulation.

    Attributes
    ----------
    anchors
        The two counts that the lines pass through.
    runs
        Every simulation, by scenario and count.
    curves
        Each scenario's lines.
    count
        The smallest count with the target power in scenario 1, and its interval.
    lines, direct
        Rates by scenario and count: with a bootstrap band, and with a standard error.
    """

    anchors: list[int]
    runs: dict[tuple[int, int], ssd.Simulation]
    curves: dict[int, ssd.Curve]
    count: Any
    lines: pd.DataFrame
    direct: pd.DataFrame

    @property
    def gaps(self) -> pd.DataFrame:
        """`compare`, without the anchors, where both methods have the same trials."""
        table = compare(self.lines, self.direct).drop(self.anchors, level="clusters")
        counts = table.index.get_level_values("clusters")
        return table.assign(between=(self.anchors[0] < counts) & (counts < self.anchors[1]))


def run_study(
    icc: str,
    *,
    direct: Iterable[int],
    shown: Iterable[int],
    setting: str = "main",
    reps: int,
    seed: int,
) -> Study:
    """Simulate at the anchors and `direct`. Read the lines there, at `shown` and the answer."""
    anchors = SETTINGS[setting]["anchors"]
    threshold = SETTINGS[setting]["threshold"]
    runs = simulate_scenarios(icc, [*anchors, *direct], setting=setting, reps=reps, seed=seed)
    curves = {
        number: ssd.Curve(*(runs[number, anchor] for anchor in anchors)) for number in SCENARIOS
    }
    count = curves[1].clusters_for(SETTINGS["power"], threshold)
    counts = sorted({count.value, *shown, *(clusters for _, clusters in runs)})
    bands = on_all_cores(
        {number: partial(curve.at, counts, threshold) for number, curve in curves.items()}
    )
    lines = pd.concat(
        {number: band.set_index("clusters") for number, band in bands.items()},
        names=["scenario"],
    )
    return Study(anchors, runs, curves, count, lines, rates(runs, threshold))


def check_lines(study: Study) -> None:
    """Assert that the lines agree with direct simulation between the anchors."""
    between = study.gaps.query("between")
    assert between["z"].abs().max() < z_limit(len(between)), between


def gap_table(study: Study) -> Styler:
    """The lines minus direct simulation, with the same in standard errors."""
    text = study.gaps.apply(lambda row: f"{row['difference']:+.3f} ({row['z']:+.1f})", axis=1)
    table = text.str.replace("-", "−").unstack("scenario").rename(columns=SCENARIOS)
    return table.rename_axis(index=None, columns="Clusters").style.set_caption(
        "The lines minus direct simulation, and in brackets the same in standard errors"
    )


def scenario_table(icc: str, setting: str = "main") -> Styler:
    """What each scenario comes to in the trial, a column for each."""
    trial = sstarlet.trial(setting)
    names = {
        "control mean": "Event rate, control",
        "treated mean": "Event rate, treated",
        "estimand": "Difference, δ",
        "Intercept": "Intercept, β₀",
        "treated": "Treatment coefficient, β₁",
        "1|household_sigma": "Household SD, σ",
        "control ICC": "ICC of the outcomes, control",
        "treated ICC": "ICC of the outcomes, treated",
    }
    columns = {
        label: sstarlet.scenario(number, icc, setting).describe(trial)["value"]
        for number, label in SCENARIOS.items()
    }
    # Adding zero turns a rounded -0.0 into 0.0.
    table = pd.DataFrame(columns).loc[list(names)].rename(index=names).round(10) + 0.0
    return table.style.format(precision=4).set_caption(f"The four scenarios at {icc} ICC")


def against_reference(setting: str, icc: str, direct: pd.DataFrame) -> pd.DataFrame:
    """Our rates beside those from independent posterior draws, with the authors' average."""
    rows = REFERENCE_RATES.set_index(
        ["setting", "icc", "average", "scenario", "clusters"]
    ).sort_index()
    theirs = rows.loc[setting, SETTINGS["icc"][icc], "bootstrap_per_arm"]
    ours = direct.loc[theirs.index]
    z = (ours["rate"] - theirs["rate"]) / np.hypot(ours["se"], theirs["se"])
    return pd.DataFrame({"This book": ours["rate"], "Reference": theirs["rate"], "In SEs": z})


def paste(style: str = "", /, **values: Any) -> None:
    """Make values available to the page's text, through `glue:text`, in the format `style`."""
    for name, value in values.items():
        glue(name, format(value, style).replace("-", "−"), display=False)


def quote(**values: Any) -> None:
    """As `paste`, for numbers that the text formats itself."""
    for name, value in values.items():
        glue(name, value.item() if isinstance(value, np.generic) else value, display=False)


def versions() -> str:
    """The versions that a page was computed with."""
    packages = ["clusterssd", "bambi", "pymc", "arviz", "numpy", "scipy", "pandas"]
    return ", ".join(
        [
            f"Python {platform.python_version()}",
            *(f"{p} {metadata.version(p)}" for p in packages),
        ]
    )
