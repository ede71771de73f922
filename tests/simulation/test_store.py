"""Stored runs resume after any kind of stop, and never stand in for other assumptions."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import clusterssd as ssd
from clusterssd import engines
from clusterssd.curve import interpolation
from trials import exact_normal_engine, gaussian_trial, normal, paper_scenario, paper_trial

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STORED = Path(__file__).parents[1] / "stored" / "version-1"
SCENARIO = ssd.Scenario.from_means(control=0, difference=0.5, icc=0, sd=1)
#: A function engine's block is 50 repetitions.
OPTIONS = {"reps": 150, "seed": 1, "progress": False}


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    """The fits stay in this process, where they can be counted."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


class Engine:
    """Counts its fits, and can have something happen, once, before a chosen one."""

    version = 1

    def __init__(self):
        self.fits = 0
        self.events = {}

    def __getstate__(self):
        """The count and the events are no part of a run's key."""
        return {}

    def on(self, fits, event):
        self.events.update(dict.fromkeys(fits, event))

    def __call__(self, data, rng):
        self.fits += 1
        event = self.events.get(self.fits)
        self.events[self.fits] = None
        if event:
            event()
        return exact_normal_engine(data, rng) + 0.01 * rng.standard_normal()


@pytest.fixture
def engine():
    return Engine()


@pytest.fixture
def run(engine, tmp_path):
    trial = gaussian_trial(engine=engine)

    def run(trial=trial, scenario=SCENARIO, clusters=8, **options):
        engine.fits = 0
        return ssd.simulate(trial, scenario, clusters, **(OPTIONS | {"store": tmp_path} | options))

    run.trial = trial
    return run


@pytest.fixture(scope="module")
def uninterrupted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        return ssd.simulate(gaussian_trial(engine=Engine()), SCENARIO, 8, **OPTIONS).table


def same(simulation, table):
    assert_frame_equal(simulation.table, table, check_exact=True)


def blocks(folder):
    return sorted(folder.glob("*/*.parquet"))


def test_the_same_call_computes_nothing(run, engine, uninterrupted):
    first = run()
    again = run()
    assert engine.fits == 0
    same(first, uninterrupted)
    same(again, uninterrupted)
    assert_frame_equal(again.dataset(149), first.dataset(149))


def test_more_repetitions_compute_only_the_new_and_fewer_compute_none(run, engine, uninterrupted):
    run(reps=70)
    same(run(), uninterrupted)
    assert engine.fits == 80
    same(run(reps=60), uninterrupted.iloc[:60])
    assert engine.fits == 0


@pytest.mark.parametrize("name", ["grid", "importance"])
def test_a_built_in_engine_extends_a_run_exactly(run, name):
    arguments = paper_trial(engine=name), paper_scenario(stats.uniform(0.1, 0.1), control=0.2), 30
    run(*arguments, reps=7)
    same(run(*arguments, reps=20), run(*arguments, reps=20, store=None).table)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def press_ctrl_c_in_a_sampler():
    """PyMC and nutpie catch the interrupt, and return the draws that they have."""
    with pytest.raises(KeyboardInterrupt):
        press_ctrl_c()


@pytest.mark.parametrize("press", [press_ctrl_c, press_ctrl_c_in_a_sampler])
def test_ctrl_c_keeps_the_finished_blocks(run, engine, uninterrupted, press, request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    engine.on([70], press)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    same(run(), uninterrupted)
    assert engine.fits == 100


SCRIPT = """
import os, pathlib, sys, time
import clusterssd as ssd

store, role, reps = pathlib.Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
fits = []

def engine(data, rng):
    fits.append(1)
    return data["y"].mean() + rng.standard_normal(50)

def hang(source, target, link=os.link):
    if pathlib.Path(target).name == "00000050-00000100.parquet":
        print("writing", flush=True)
        time.sleep(600)
    link(source, target)

engine.version = 1
trial = ssd.Trial("y ~ treated + (1 | c)", family="gaussian", priors={}, layout=ssd.Parallel(3),
                  hypothesis=ssd.Hypothesis(lower=0), engine=engine)
scenario = ssd.Scenario.from_means(control=0, difference=0.5, icc=0.1, sd=1)
if role == "hangs":
    os.link = hang
elif role == "waits":
    print("ready", flush=True)
    input()
found = ssd.simulate(trial, scenario, 8, reps=reps, store=store, progress=False)
computed = len(fits)
alone = ssd.simulate(trial, scenario, 8, reps=reps, seed=found.seed, progress=False)
print(found.seed, computed, found.table.equals(alone.table))
"""


@pytest.fixture
def start(tmp_path):
    """Starts the script on a store with no seed."""
    processes = []

    def start(role, reps):
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, tmp_path, role, str(reps)]
        processes.append(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8")
        )
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


def test_a_process_killed_while_writing_leaves_only_whole_blocks(start, tmp_path):
    first = start("hangs", 150)
    assert first.stdout.readline() == "writing\n"
    first.kill()
    first.wait()
    left = ssd.Simulation.load(tmp_path)
    assert left.reps == 50
    assert start("runs", 150).communicate(timeout=300)[0].split() == [str(left.seed), "100", "True"]


def test_two_processes_share_a_store_and_its_seed(start, tmp_path):
    processes = [start("waits", reps) for reps in (220, 300)]
    assert [process.stdout.readline() for process in processes] == ["ready\n"] * 2
    for process in processes:
        print(file=process.stdin, flush=True)
    printed = [process.stdout.read().split() for process in processes]
    stored = ssd.Simulation.load(tmp_path)
    assert [(seed, equal) for seed, _, equal in printed] == [(str(stored.seed), "True")] * 2
    assert stored.table.index.tolist() == list(range(300))


def test_blocks_that_overlap_count_once(run, engine, uninterrupted, tmp_path):
    short = run(reps=70, store=tmp_path / "short").path
    shutil.copytree(short, run(store=tmp_path / "long").path, dirs_exist_ok=True)
    same(run(store=tmp_path / "long"), uninterrupted)
    assert engine.fits == 0


def flip_a_logit(path):
    content = path.read_bytes()
    at = content.index(pd.read_parquet(path)["logit"].to_numpy()[20:21].tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


DAMAGE = {
    "truncated": lambda path: path.read_bytes()[:-100],
    "empty": lambda path: b"",
    "one bit": flip_a_logit,
    "another block": lambda path: path.with_name("00000000-00000050.parquet").read_bytes(),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_block_is_computed_again_with_a_warning(run, engine, uninterrupted, tmp_path, damage):
    run()
    path = blocks(tmp_path)[1]
    path.write_bytes(damage(path))
    with pytest.warns(UserWarning, match="00000050-00000100.parquet is damaged(?s:.*)left out"):
        assert ssd.Simulation.load(tmp_path).reps == 100
    with pytest.warns(UserWarning, match="00000050-00000100.parquet is damaged(?s:.*)computed again"):
        same(run(), uninterrupted)
    assert engine.fits == 50
    same(ssd.Simulation.load(tmp_path), uninterrupted)


def test_no_flipped_bit_in_a_footer_changes_a_result(run, tmp_path):
    table = run(reps=3).table
    path = blocks(tmp_path)[0]
    content = path.read_bytes()
    rng = np.random.default_rng(1)
    footer = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    # The schema comes first. The long tail is pandas' and Arrow's notes, which are less often read.
    for at in [*range(footer, footer + 900), *range(footer + 900, len(content), 23)]:
        path.write_bytes(content[:at] + bytes([content[at] ^ 1 << rng.integers(8)]) + content[at + 1 :])
        try:
            same(ssd.Simulation.load(tmp_path), table)
        except UserWarning as warning:
            assert "is damaged" in str(warning)


def fill_the_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_failed_write_is_an_error_and_leaves_nothing_partial(run, engine, uninterrupted, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        engine.on([70], lambda: patch.setattr(os, "fsync", fill_the_disk))
        with pytest.raises(OSError, match="Could not write.*No space left.*same call again"):
            run()
    assert len(blocks(tmp_path)) == 1 and not list(tmp_path.rglob("*.tmp"))
    same(run(), uninterrupted)
    assert engine.fits == 100


def test_a_file_system_without_hard_links(run, engine, monkeypatch):
    monkeypatch.setattr(os, "link", fill_the_disk)
    assert run(seed=None, reps=5).seed == run(seed=None, reps=5).seed
    assert engine.fits == 0


@pytest.mark.parametrize("link", [os.link, fill_the_disk], ids=["hard links", "none"])
def test_a_block_that_another_process_has_open_is_not_replaced(run, engine, uninterrupted, monkeypatch, link):
    first = run().path / "00000050-00000100.parquet"
    content = first.read_bytes()
    first.unlink()

    def as_on_windows(source, target):
        target.write_bytes(content)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "link", link)
    monkeypatch.setattr(os, "replace", as_on_windows)
    if link is not fill_the_disk:
        engine.on([1], lambda: first.write_bytes(content))
    same(run(), uninterrupted)
    same(ssd.Simulation.load(first.parent), uninterrupted)


def test_failures_that_stop_a_run_are_not_kept(run, engine, uninterrupted):
    engine.on([60, 110], fill_the_disk)
    with pytest.raises(RuntimeError, match="repetition 59: OSError"):
        run()
    same(run(), uninterrupted)
    assert engine.fits == 100


def test_a_tolerated_failure_is_kept(run, engine, tmp_path):
    engine.on([60], fill_the_disk)
    first = run()
    assert first.rate(0.9).failed == 1
    same(run(), first.table)
    same(ssd.Simulation.load(tmp_path), first.table)


@pytest.mark.parametrize("record", ["store.json", "*/run.json"])
@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format": 5}', "format version 5.*Upgrade clusterssd"), ('{"form', "is damaged")],
    ids=["newer", "damaged"],
)
def test_an_unreadable_store_is_refused_and_left_alone(run, engine, tmp_path, record, text, message):
    run(reps=5)
    next(tmp_path.glob(record)).write_text(text, "utf-8")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for call in (run, lambda: ssd.Simulation.load(tmp_path)):
        with pytest.raises(ValueError, match=message):
            call()
    assert engine.fits == 0
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_without_a_seed_the_first_one_is_used_again(run, engine, uninterrupted, tmp_path):
    run(reps=50)
    run(reps=5, seed=2)
    same(run(seed=None), uninterrupted)
    assert engine.fits == 100
    assert len({run(reps=2, seed=None, store=tmp_path / name).seed for name in "ab"}) == 2


def test_a_long_seed_is_recorded_exactly(run, tmp_path):
    run(reps=2, seed=2**100 + 1)
    assert run(reps=2, seed=None).seed == ssd.Simulation.load(tmp_path).seed == 2**100 + 1


COVARIATES = {"a": stats.norm(), "b": stats.uniform()}
TRIAL_CHANGES = {
    "formula": {"formula": "event ~ treated + (1 | site)", "priors": "site"},
    "prior": {"priors": "narrow"},
    "size": {"layout": ssd.Parallel([4, 5, 7], randomization="coin", cluster_covariates=COVARIATES)},
    "randomization": {"layout": ssd.Parallel([4, 5, 6], cluster_covariates=COVARIATES)},
    "order of covariates": {
        "layout": ssd.Parallel(
            [4, 5, 6], randomization="coin", cluster_covariates=dict(reversed(COVARIATES.items()))
        )
    },
    "margin": {"hypothesis": ssd.Hypothesis(upper=0.05)},
    "side": {"hypothesis": ssd.Hypothesis(lower=0.04)},
    "average": {"estimand": ssd.Marginal(average="model")},
    "estimand": {"estimand": ssd.Coefficient("treated")},
    "looks": {"looks": [0.5, 1]},
    "engine": {"engine": "importance"},
}


@pytest.mark.parametrize("change", TRIAL_CHANGES.values(), ids=TRIAL_CHANGES)
def test_a_changed_trial_never_gets_old_results(run, change):
    trial = paper_trial(layout=ssd.Parallel([4, 5, 6], randomization="coin", cluster_covariates=COVARIATES))
    priors = {
        "site": {key.replace("cluster", "site"): prior for key, prior in trial.priors.items()},
        "narrow": trial.priors | {"treated": normal(1)},
        None: trial.priors,
    }
    changed = replace(trial, **change | {"priors": priors[change.get("priors")]})
    arguments = paper_scenario(0.2, control=0.2), 30
    old = run(trial, *arguments, reps=2)
    new = run(changed, *arguments, reps=2)
    assert new.path != old.path
    same(new, run(changed, *arguments, reps=2, store=None).table)


def test_the_family_and_link_are_in_the_key(run):
    scenario = ssd.Scenario({"Intercept": 0, "treated": 0, "1|cluster_sigma": 0.1})
    changes = {"family": "poisson"}, {"family": "bernoulli"}, {"family": "bernoulli", "link": "probit"}
    assert len({run(replace(run.trial, priors={}, **x), scenario, reps=2).path for x in changes}) == 3


def test_each_scenario_count_seed_version_and_revision_has_its_own_run(run, engine, monkeypatch):
    def drawn(effect):
        columns = {"Intercept": 0, "treated": [0, effect], "1|cluster_sigma": 0, "sigma": 1}
        return ssd.Scenario.from_draws(pd.DataFrame(columns))

    effects = 0.5, 0.5 + 1e-12, stats.norm(0.5, 0.1), stats.norm(0.5, 0.2)
    scenarios = [ssd.Scenario.from_means(control=0, difference=x, icc=0, sd=1) for x in effects]
    paths = [run(scenario=scenario, reps=2).path for scenario in [*scenarios, drawn(1), drawn(2)]]
    paths += [run(reps=2, clusters=10).path, run(reps=2, seed=2).path]
    engine.version = 2
    paths.append(run(reps=2).path)
    monkeypatch.setattr(engines, "REVISION", engines.REVISION + 1)
    paths.append(run(reps=2).path)
    assert len(set(paths)) == len(paths)


def test_changed_settings_compute_again_though_the_function_writes_to_them(run, engine):
    settings = {"effect": 0, "sd": 1}

    def generate(frame, rng):
        noise = settings.setdefault("sd", 1) * rng.standard_normal(len(frame))
        return frame.assign(y=settings["effect"] * frame["treated"] + noise)

    generate.version = 1
    scenario = ssd.Scenario.from_function(generate, truth=0)
    first = run(scenario=scenario, reps=5)
    same(run(scenario=scenario, reps=5), first.table)
    assert engine.fits == 0
    settings["effect"] = 10
    assert run(scenario=scenario, reps=5).table["mean"].min() > 5 > first.table["mean"].max()


def test_a_reordered_dictionary_that_a_generator_reads_computes_again(run):
    means = {"low": 0, "high": 2}

    def generate(frame, rng):
        first, second = means.values()
        return frame.assign(y=np.where(frame["treated"], second, first) + rng.normal(0, 0.01, len(frame)))

    generate.version = 1
    scenario = ssd.Scenario.from_function(generate, truth=2)
    assert run(scenario=scenario, reps=2).table["mean"].tolist() == pytest.approx([2, 2], abs=0.05)
    means["low"] = means.pop("low")
    assert run(scenario=scenario, reps=2).table["mean"].tolist() == pytest.approx([-2, -2], abs=0.05)


@pytest.mark.parametrize("reordered", ["parameters", "means", "levels"])
def test_no_other_dictionary_s_order_gets_a_wrong_result(run, reordered):
    def arguments(step):
        def ordered(name, given):
            return dict([*given.items()][:: step if name == reordered else 1])

        layout = ssd.Parallel(4, covariates={"sex": ordered("levels", {"f": 0.3, "m": 0.7})})
        priors = run.trial.priors | {"sex": normal(1)}
        trial = replace(run.trial, formula="y ~ treated + sex + (1 | cluster)", priors=priors, layout=layout)
        values = {"Intercept": stats.norm(), "treated": stats.uniform(), "sex": 1}
        if reordered == "means":
            inputs = ordered("means", {"control": stats.norm(), "difference": stats.uniform()})
            return trial, ssd.Scenario.from_means(**inputs, icc=0.1, sd=1, others={"sex": 1})
        return trial, ssd.Scenario(ordered("parameters", values | {"1|cluster_sigma": 1, "sigma": 1}))

    run(*arguments(1), reps=2)
    same(run(*arguments(-1), reps=2), run(*arguments(-1), reps=2, store=None).table)


@pytest.mark.parametrize("role", ["engine", "layout", "scenario", "null"])
def test_a_function_needs_a_version(run, engine, tmp_path, role):
    def mine(clusters, rng):
        return pd.DataFrame({"cluster": np.arange(clusters), "treated": np.arange(clusters) % 2})

    scenario = ssd.Scenario.from_function(mine, truth=0)
    with pytest.raises(ValueError, match=r"`mine.version = 1`"):
        if role == "null":
            ssd.find_clusters(run.trial, SCENARIO, null=scenario, store=tmp_path)
        elif role == "scenario":
            run(scenario=scenario)
        else:
            run(replace(run.trial, **{role: mine}))
    assert engine.fits == 0


def test_a_search_resumes(run, engine, tmp_path, monkeypatch):
    monkeypatch.setattr(interpolation, "RESAMPLES", 50)
    null = ssd.Scenario.from_means(control=0, difference=0, icc=0, sd=1)
    alternative = ssd.Scenario.from_means(control=0, difference=0.12, icc=0, sd=1)

    def search():
        engine.fits = 0
        options = {"alpha": 0.1, "c0": 90, "c1": 160, "reps": 200, "progress": False}
        return ssd.find_clusters(run.trial, alternative, null=null, store=tmp_path, **options)

    run(scenario=alternative, reps=2)
    # So few repetitions leave the interval wide, which is beside the point here.
    with warnings.catch_warnings(action="ignore"):
        first = search()
        again = search()
    assert (engine.fits, again.seed, repr(again)) == (0, 1, repr(first))


def test_looks_and_endpoints_resume_and_load(run, engine, tmp_path):
    own = replace(run.trial, looks=[0.5, 1])
    other = gaussian_trial(formula="z ~ treated + (1 | cluster)", looks=[0.5, 1])
    arguments = (
        ssd.JointTrial({"pain": own, "sleep": other}, rule="any"),
        ssd.Scenario.joint({"pain": SCENARIO, "sleep": SCENARIO}, correlation=0.5),
    )
    whole = run(*arguments, reps=12, store=None)
    run(*arguments, reps=5)
    same(run(*arguments, reps=12), whole.table)
    assert engine.fits == 2 * 7
    loaded = ssd.Simulation.load(tmp_path)
    bounds = ssd.Boundaries([0.99, 0.97], futility=[0.5, None])
    same(loaded, whole.table)
    assert loaded.rate(bounds) == whole.rate(bounds)


def test_loaded_runs_make_a_curve_only_if_they_belong_together(run, tmp_path):
    other = ssd.Scenario.from_means(control=1, difference=0.5, icc=0, sd=1)
    paths = [run(reps=20).path, run(reps=20, clusters=12).path, run(scenario=other, reps=20).path]
    small, large, foreign = map(ssd.Simulation.load, paths)
    assert ssd.Curve(small, large).anchors == (8, 12)
    with pytest.raises(ValueError, match="different scenarios"):
        ssd.Curve(foreign, large)
    with pytest.raises(ValueError, match="holds 3 simulations(?s:.*)12 clusters"):
        ssd.Simulation.load(tmp_path)
    with pytest.raises(ValueError, match="without their data"):
        small.dataset(0)


def test_a_wrong_path_is_refused(run, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="`store` must be a folder"):
        run(store=tmp_path / "file")
    with pytest.raises(TypeError, match="`store`"):
        run(store=True)
    with pytest.raises(FileNotFoundError, match="no stored simulation"):
        ssd.Simulation.load(tmp_path / "nothing")


def test_a_store_is_plain_json_and_parquet(run, uninterrupted, tmp_path):
    folder = run().path
    assert {path.suffix for path in tmp_path.rglob("*") if path.is_file()} == {".json", ".parquet"}
    released = next(STORED.glob("*/run.json"))
    assert (
        json.loads((folder / "run.json").read_text("utf-8")).keys()
        >= json.loads(released.read_text("utf-8")).keys()
    )
    table = pd.concat(map(pd.read_parquet, blocks(tmp_path)))
    assert table.dtypes.equals(pd.read_parquet(blocks(STORED)[0]).dtypes)
    assert table["logit"].tolist() == uninterrupted["logit"].tolist()


def test_a_version_1_store_still_opens():
    """The files in `tests/stored/version-1` stand for users' stores. Never write them again."""
    runs = [ssd.Simulation.load(record.parent) for record in STORED.glob("*/run.json")]
    plain, joint = sorted(runs, key=lambda run: run.clusters)
    assert (plain.clusters, plain.reps, plain.engine, plain.seed) == (40, 30, "grid", 2025)
    assert list(plain.table) == ["truth", "probability", "logit", "mean", "sd", "status"]
    assert plain.table["logit"].iloc[[0, -1]].tolist() == [0.5681118187321816, 2.811243223167075]
    assert plain.rate(0.8).value == 22 / 30
    assert (joint.clusters, joint.reps, len(joint.table)) == (60, 10, 40)
    assert joint.rate(ssd.Boundaries([0.95, 0.8])).value == 8 / 10


def test_a_version_2_store_still_opens():
    """As for version 1, these files were written by the release that brought the format."""
    run = ssd.Simulation.load(STORED.with_name("version-2"))
    assert (run.clusters, run.reps, run.seed) == (12, 10, 2025)
    stored = pd.read_parquet(blocks(STORED.with_name("version-2"))[0]).set_index("repetition")
    assert_frame_equal(run.table.drop(columns="probability"), stored)
    assert set(run.table["arm"]) == {"low", "high"} and run.table["stopped"].nunique() == 3
    assert run.rate(ssd.Boundaries([0.99, 0.9]), arm="high").value == 5 / 10


def test_a_version_3_store_still_opens():
    run = ssd.Simulation.load(STORED.with_name("version-3"))
    stored = pd.read_parquet(blocks(STORED.with_name("version-3"))[0]).set_index("repetition")
    assert_frame_equal(run.table.drop(columns="probability"), stored)
    assert set(run.table["arm"]) == {"pooled", "dose"}
    assert run.columns.totals(12)["people"][0] == 12 * 5


@pytest.mark.parametrize(
    "record", sorted(STORED.parent.glob("*/*/run.json")), ids=lambda path: path.parts[-2]
)
def test_a_run_without_intervals_says_so(record):
    run = ssd.Simulation.load(record.parent)
    assert "no credible intervals" in repr(run)
    with pytest.raises(ValueError, match="intervals=True"):
        run.matrix("low")


def test_intervals_are_stored_and_never_mixed_with_a_run_that_has_none(run, engine, uninterrupted):
    run(reps=50)
    run(reps=70, intervals=True)
    found = run(intervals=True)
    assert engine.fits == 80
    assert_frame_equal(found.table.drop(columns=["low", "high"]), uninterrupted, check_exact=True)
    same(found, run(intervals=True, store=None).table)
    loaded = ssd.Simulation.load(found.path)
    same(loaded, found.table)
    assert "intervals" not in repr(loaded)
    same(run(), uninterrupted)
