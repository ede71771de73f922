"""Measure speed and memory against the targets, and beside JAGS and lme4.

Times are wall times, so run this on a quiet machine. It takes about half an hour on two cores. The tables
are printed as Markdown, and saved in _build/benchmarks.
"""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import loky
import numpy as np
import pandas as pd
import psutil

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
REFERENCE = ROOT / "tests" / "reference"
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
R_PACKAGES = {"jags": "rjags", "lme4": "lme4", "ordinal": "ordinal"}
INSTALL = "On Debian or Ubuntu: `sudo apt-get install jags r-cran-rjags r-cran-lme4 r-cran-ordinal`."
#: The authors' burn-in and kept draws, for one chain.
CHAINS = {"main": {"burn_in": 500, "kept": 2000}, "small": {"burn_in": 1000, "kept": 4000}}
TARGETS = ["", "Target", "Measured", "Verdict"]
PLAIN = "treated + (1 | cluster)"
ADJUSTED = "treated + x + z + (1 | cluster)"
NESTED = "treated + factor(period) + (1 | cluster) + (1 | cluster:period)"
#: Our case and its repetitions, R's call, and the least ratio of their times that is aimed at.
BESIDE_R = {
    "Gaussian, 40 clusters of 20": (
        {"model": "periods", "periods": 1, "clusters": 40},
        10_000,
        f"lmer(y ~ {PLAIN}, people)",
        100,
    ),
    "Gaussian wedge, 48 clusters": (
        {"model": "periods", "clusters": 48},
        3000,
        f"lmer(y ~ {NESTED}, people)",
        200,
    ),
    "Binary wedge, 48 clusters": (
        {"model": "periods", "clusters": 48, "family": "bernoulli"},
        500,
        f"glmer(cbind(y, n - y) ~ {NESTED}, people, binomial)",
        125,
    ),
    "Binary cohort, 24 clusters": (
        {"model": "cohort", "clusters": 24},
        64,
        f"glmer(y ~ {NESTED} + (1 | cluster:person), people, binomial)",
        100,
    ),
    "Adjusted Bernoulli": ({"model": "adjusted"}, 500, f"glmer(event ~ {ADJUSTED}, people, binomial)", 80),
    "Adjusted Poisson": (
        {"model": "adjusted", "family": "poisson"},
        500,
        f"glmer(count ~ {ADJUSTED}, people, poisson)",
        80,
    ),
    "Adjusted negative binomial": (
        {"model": "adjusted", "family": "negativebinomial"},
        500,
        f"glmer.nb(count ~ {ADJUSTED}, people)",
        40,
    ),
    "Ordinal, 48 clusters of 10": (
        {"model": "ordinal", "clusters": 48},
        500,
        f"clmm(factor(y) ~ {PLAIN}, data = people)",
        65,
    ),
    "Survival, 48 clusters of 20": (
        {"model": "survival", "clusters": 48},
        500,
        f"glmer(y ~ {PLAIN} + factor(piece) + offset(log(time_at_risk)), people, poisson)",
        65,
    ),
    "The paper's model with four arms": (
        {"model": "arms", "clusters": 200},
        5000,
        f"glmer(event ~ {PLAIN}, people, binomial)",
        30,
    ),
}


@dataclass(frozen=True)
class Finished:
    output: str
    seconds: float
    gigabytes: float

    @property
    def result(self):
        return json.loads(self.output.splitlines()[-1])


def resident(process):
    """The resident memory of a process and its descendants. Pages that they share count once for each."""
    total = 0
    with suppress(psutil.NoSuchProcess):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += member.memory_info().rss
    return total


def watch(command, *, cores=1, folder=None, **variables):
    """Run a command to its end, sampling the memory of its whole process tree."""
    env = os.environ | dict.fromkeys(THREADS, str(cores)) | {"LOKY_MAX_CPU_COUNT": str(cores)} | variables
    env["PYTHONIOENCODING"] = "utf-8"
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8") as output,
        tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as errors,
    ):
        began = time.perf_counter()
        peak = 0
        process = psutil.Popen(list(map(str, command)), cwd=folder, env=env, stdout=output, stderr=errors)
        while process.poll() is None:
            peak = max(peak, resident(process))
            time.sleep(0.05)
        seconds = time.perf_counter() - began
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise ChildProcessError(f"It ended with status {process.returncode}:\n{errors.read()[-2000:]}")
        return Finished(output.read(), seconds, peak / 1e9)


def task(name, *, cores=1, **arguments):
    return watch([sys.executable, HERE / "tasks.py", name, json.dumps(arguments, default=str)], cores=cores)


def r_version(package):
    """An R package's version, or None if it does not load."""
    if not shutil.which("Rscript"):
        return None
    version = "jags.version()" if package == "rjags" else f'packageVersion("{package}")'
    script = f"library({package}); cat(format({version}))"
    found = subprocess.run(["Rscript", "-e", script], capture_output=True, encoding="utf-8", errors="replace")
    return None if found.returncode else found.stdout.strip()


def figure(value):
    """Three significant figures, with no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def table(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def judged(name, value, unit, *, most=None, least=None):
    """A row of a table of targets. A value of None was not measured."""
    target = f"at most {most:,g} {unit}" if least is None else f"at least {least:,g} {unit}"
    if value is None:
        return name, target, "", "not measured"
    ratio = value / most if least is None else least / value
    return (
        name,
        target,
        f"{figure(value)} {unit}",
        "met" if ratio <= 1 else f"missed by a factor of {ratio:.2f}",
    )


def reference_people():
    """The reference trials, with a row for each person."""
    clusters = pd.read_csv(REFERENCE / "datasets.csv")
    people = clusters.loc[clusters.index.repeat(clusters["size"])]
    event = (people.groupby(level=0).cumcount() < people["events"]).astype(int)
    return people.assign(event=event, setting=people["dataset"].str.split("-").str[0])


class Bench:
    """Each section is a method that yields paragraphs of Markdown."""

    def __init__(self, scratch, quick):
        self.scratch = scratch
        self.quick = quick
        self.r_versions = {method: r_version(package) for method, package in R_PACKAGES.items()}

    def size(self, full, quick):
        return quick if self.quick else full

    def missing(self, *methods):
        if absent := [R_PACKAGES[method] for method in methods if not self.r_versions[method]]:
            yield f"R with {' and '.join(absent)} was not found, so it is left out. {INSTALL}"

    def fit(self, method, people, call=f"glmer(event ~ {PLAIN}, people, binomial)"):
        """Each data set's time and probability by one method, or None if that is not installed."""
        data = self.scratch / "data.csv"
        results = self.scratch / "results.csv"
        if method == "jags":
            settings = tomllib.loads((ROOT / "data" / "settings.toml").read_text(encoding="utf-8"))
            wanted = ["intercept_variance", "treatment_variance", "largest_cluster_sd", "margin"]
            columns = pd.DataFrame({name: settings[name] | chain for name, chain in CHAINS.items()}).T
            people = people.join(columns[[*wanted, "burn_in", "kept"]], on="setting")
        people.to_csv(data, index=False)
        if method not in R_PACKAGES:
            return pd.DataFrame(task("analyze", data=data, engine=method).result).set_index("dataset")
        if not self.r_versions[method]:
            return None
        model = HERE / "model.jags" if method == "jags" else call
        watch(["Rscript", HERE / "peers.R", method, data, results, model])
        return pd.read_csv(results, dtype={"dataset": str}).set_index("dataset")

    def hardware(self):
        described = Path("/proc/cpuinfo")
        text = described.read_text(encoding="utf-8") if described.exists() else ""
        name = re.search(r"model name\s*: (.*)", text)
        versions = {
            package: metadata.version(package) for package in ("clusterssd", "bambi", "nutpie", "numba")
        }
        versions |= {"JAGS": self.r_versions["jags"], "lme4": self.r_versions["lme4"]}
        yield (
            f"{name[1] if name else platform.processor()}, {loky.cpu_count()} cores, "
            f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()} {platform.machine()}. "
            f"Python {platform.python_version()}, "
            f"{', '.join(f'{package} {version}' for package, version in versions.items() if version)}. "
            f"The load average at the start was {psutil.getloadavg()[0]:.1f}."
        )

    def grid(self):
        """The grid engine"""
        reps = self.size(10_000, 1000)
        cases = [{"setting": "main", "clusters": 100}, {"setting": "small", "clusters": 25}]
        main, small = task(
            "simulate_each", cases=[{"model": "paper", "reps": reps, **c} for c in cases]
        ).result
        yield f"One core and {reps:,} repetitions. Generating the data and building the tables are included."
        rows = [
            judged("A repetition of the main example, 100 clusters", 1000 * main["each"], "ms", most=0.3),
            judged("A repetition of Appendix D, 25 clusters", 1000 * small["each"], "ms", most=0.6),
        ]
        yield table(TARGETS, rows)

    def readme(self):
        """The README's example"""
        blocks = re.findall(
            r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL
        )
        if not blocks:
            raise ChildProcessError("README.md has no Python example.")
        script = self.scratch / "example.py"
        script.write_text(blocks[0], encoding="utf-8")
        run = watch(
            [sys.executable, script],
            cores=2,
            folder=self.scratch,
            NUMBA_CACHE_DIR=str(self.scratch / "numba"),
        )
        later = [task("search", cores=2).result for _ in range(self.size(5, 1))]
        yield "A new process on two cores with an empty numba cache, so imports and compilation are included."
        rows = [
            judged("Wall time, with its report", run.seconds, "s", most=40),
            judged("`find_clusters` in a later process", np.median(later), "s", most=4),
            judged("Peak memory of all its processes", run.gigabytes, "GB", most=1.5),
        ]
        yield table(TARGETS, rows)

    def start(self):
        """The first fit of a new process"""
        cases = {
            "The paper's model, on the grid": {"model": "paper"},
            "Gaussian wedge": {"model": "periods"},
            "Adjusted Bernoulli": {"model": "adjusted"},
            "Adjusted Poisson": {"model": "adjusted", "family": "poisson"},
            "Adjusted negative binomial": {"model": "adjusted", "family": "negativebinomial"},
        }
        rows = []
        for name, case in cases.items():
            # The first process fills the cache, if nothing has yet.
            _, *later = (task("first_fit", **case).result for _ in range(self.size(4, 2)))
            times = pd.DataFrame(later).median()
            label = f"{name}: {figure(times['processor'])} s of the processor"
            rows.append(judged(label, times["seconds"], "s", most=1))
        yield "One core and 48 clusters, from the end of the imports. The compiled code is in the cache."
        yield table(TARGETS, rows)

    def peers(self):
        """Time beside JAGS and glmer"""
        yield from self.missing("jags", "lme4")
        saved = self.scratch / "paper.csv"
        count = self.size(10, 2)
        reps = {"grid": self.size(20_000, 1000), "importance": self.size(125, 8)}
        cases = [{"model": "paper", "engine": engine, "reps": n} for engine, n in reps.items()]
        cases[0] |= {"save": saved, "keep": count}
        runs = dict(zip(reps, task("simulate_each", cases=cases).result, strict=True))
        times = {f"{engine}, in `simulate`": (reps[engine], run["each"]) for engine, run in runs.items()}
        people = pd.read_csv(saved)
        methods = {"bambi": self.size(3, 1), "jags": count, "lme4": count}
        labels = {"bambi": "bambi (NUTS)", "jags": "JAGS", "lme4": "glmer (no posterior)"}
        for method, first in methods.items():
            if (fits := self.fit(method, people[people["dataset"] < first])) is not None:
                times[labels[method]] = len(fits), fits["seconds"].median()
        jags = times["JAGS"][1] if "JAGS" in times else None
        yield (
            "The main example at 100 clusters, on one core. Every method starts from the same data sets, "
            "and the faster ones go on to more. Times in `simulate` are means, with data generation; the "
            "others are medians. JAGS runs one chain of 500 + 2,000 draws. Its time, like that of NUTS, "
            "includes building the model and G-computation."
        )
        rows = [
            (label, f"{fits:,}", figure(1000 * seconds), figure(jags / seconds) if jags else "")
            for label, (fits, seconds) in times.items()
        ]
        yield table(["Method", "Data sets", "ms a fit", "Times as fast as JAGS"], rows)
        ratio = jags and jags / runs["grid"]["each"]
        yield table(
            TARGETS, [judged("The grid engine's speed over that of JAGS", ratio, "times", least=10_000)]
        )

    def errors(self):
        """Error against the reference probabilities"""
        yield from self.missing("jags")
        people = reference_people()
        reference = pd.read_csv(REFERENCE / "posteriors.csv")
        exact = reference[reference["average"] == "bootstrap_per_arm"].set_index("dataset")["probability"]
        # Each stride divides the next, so that every method fits the data sets of the slower ones.
        strides = self.size(
            {"grid": 1, "importance": 5, "jags": 5, "bambi": 15},
            {"grid": 25, "importance": 25, "jags": 50, "bambi": 100},
        )
        rows = []
        shared = exact.index[:: strides["bambi"]]
        for method, stride in strides.items():
            if (fits := self.fit(method, people[people["dataset"].isin(exact.index[::stride])])) is None:
                continue
            error = fits["probability"] - exact[fits.index]
            sizes = np.sqrt((error**2).mean()), error.abs().max(), np.sqrt((error[shared] ** 2).mean())
            counts = len(error), error.isna().sum()
            rows.append((method, *counts, f"{error.mean():+.4f}", *(f"{size:.4f}" for size in sizes)))
        yield (
            "The probability of H1 with the authors' average, minus that of "
            "`tests/reference/posteriors.csv`, whose own standard error is at most 0.0012. Our engines run "
            "through `analyze`, where the importance engine takes more draws than in a simulation. The "
            "grid fits every data set, and the others evenly spaced subsets."
        )
        header = [
            "Method",
            "Data sets",
            "Failed",
            "Mean",
            "RMS",
            "Largest",
            f"RMS on the {len(shared)} in common",
        ]
        yield table(header, rows)

    def lme4(self):
        """Beside lme4 and ordinal"""
        yield from self.missing("lme4", "ordinal")
        saved = self.scratch / "trials.csv"
        rows = []
        for name, (case, reps, call, least) in BESIDE_R.items():
            # glmer.nb and a cohort take seconds a fit.
            kept = self.size(5 if reps < 200 or "nb" in call else 20, 2)
            each = task("simulate", **case, reps=self.size(reps, 4), save=saved, keep=kept).result["each"]
            people = pd.read_csv(saved)
            if "cbind" in call:
                cells = people.groupby(["dataset", "cluster", "period", "treated"])["y"]
                people = cells.agg(y="sum", n="size").reset_index()
            peer = self.fit("ordinal" if "clmm" in call else "lme4", people, call)
            theirs = None if peer is None else peer["seconds"].mean()
            label = f"{name}: {figure(1000 * each)} ms" + (
                f" against {figure(1000 * theirs)} ms" if theirs else ""
            )
            rows.append(judged(label, theirs and theirs / each, "times", least=least))
        yield "One core. Our times are means in `simulate`, with data generation. R fits the same data sets."
        yield table(TARGETS, rows)

    def large(self):
        """A large trial's analysis"""
        yield from self.missing("lme4")
        saved = self.scratch / "large.csv"
        size = self.size(400, 20)
        times = task("large", size=size, save=saved).result
        both = sum(times.values())
        peer = self.fit(
            "lme4", pd.read_csv(saved), "glmer(y ~ treated + x + (1 | cluster), people, binomial)"
        )
        theirs = None if peer is None else peer["seconds"].mean()
        larger = task("large", size=10 * size)
        yield "One core, and 50 clusters with a binary outcome and a covariate."
        rows = [
            (f"{size:,}", *map(figure, times.values()), figure(theirs) if theirs else ""),
            (f"{10 * size:,}", *map(figure, larger.result.values()), ""),
        ]
        yield table(["People in a cluster", "`analyze`, s", "Its report, s", "`glmer`, s"], rows)
        rows = [
            judged("The two together, over `glmer`", theirs and both / theirs, "times", most=5),
            judged("Ten times the rows", sum(larger.result.values()) / both, "times", most=10),
            judged("Peak memory with those", larger.gigabytes, "GB", most=1.5),
        ]
        yield table(TARGETS, rows)

    def conduct(self):
        """A trial as it is run"""
        features = ["plain", "conduct", "balance"]
        cases = [{"model": "as_run", "feature": name, "reps": self.size(3000, 4)} for name in features]
        # The runs are short, so they take turns, and a spell of load falls on all alike.
        times = [run["each"] for run in task("simulate_each", cases=self.size(7, 1) * cases).result]
        plain, *others = np.median(np.reshape(times, (-1, len(cases))), axis=0)
        yield f"One core, and 100 Gaussian clusters of 20, which take {figure(1000 * plain)} ms as planned."
        pairs = zip(features[1:], others, strict=True)
        yield table(
            TARGETS, [judged(f"With `{name}`", each / plain, "times", most=2) for name, each in pairs]
        )

    def explore(self):
        """A surface, beside a simulation at each point"""
        rows = []
        reps = self.size(10_000, 200)
        for outcome in ("Gaussian", "binary"):
            found = task("explore", cores=2, outcome=outcome, reps=reps).result
            points = pd.DataFrame(found["table"])
            band = points[points["simulated"].between(0.5, 0.95)]
            gaps = (band["power"] - band["simulated"]).abs()
            times = found["explore"], found["direct"], found["direct"] / found["explore"]
            covered = band["simulated"].between(band["low"], band["high"]).sum()
            errors = f"{np.sqrt((gaps**2).mean()):.3f}", f"{gaps.max():.3f}", f"{covered} of {len(band)}"
            rows.append((outcome, *map(figure, times), *errors, (~points["reliable"]).sum()))
        yield (
            f"Two cores, {reps:,} repetitions, and 100 points: 20 to 100 clusters, sizes of 5 to 30, ICCs of "
            "0.01 to 0.2. Gaps are at the points whose simulated power is from 0.5 to 0.95."
        )
        header = ["Outcome", "Explore, s", "Simulating each, s", "Ratio", "RMS gap", "Largest gap"]
        yield table([*header, "Simulated rate in the interval", "Marked"], rows)

    def growth(self):
        """Ten times the work"""
        rows = []
        engines = {"grid": ("paper", self.size(2000, 100)), "importance": ("adjusted", self.size(30, 2))}
        for engine, (model, reps) in engines.items():
            changes = {
                f"100 clusters of 5, {reps:,} repetitions": {},
                "10 times the clusters": {"clusters": 1000},
                "10 times the cluster size": {"size_times": 10},
                "10 times the repetitions": {"reps": 10 * reps},
            }
            runs = [
                task("simulate", **{"model": model, "reps": reps} | change) for change in changes.values()
            ]
            for label, run in zip(changes, runs, strict=True):
                seconds = run.result["seconds"]
                memory = run.gigabytes
                ratios = seconds / runs[0].result["seconds"], memory / runs[0].gigabytes
                rows.append((engine, label, *map(figure, (seconds, ratios[0], memory, ratios[1]))))
        yield (
            "One core. The grid engine fits the main example, and the importance engine a logistic model "
            "with two covariates. Memory is the peak of the whole process, libraries included."
        )
        yield table(["Engine", "Run", "Seconds", "Times the first", "GB", "Times the first"], rows)

    def cores(self):
        """Two cores against one"""
        if loky.cpu_count() < 2:
            yield "Only one core is available, so this is left out."
            return
        each = task("simulate", model="paper", reps=self.size(50_000, 1000)).result["each"]
        reps = 1000 * max(round(self.size(60, 3) / each / 1000), 2)
        one, two = (task("simulate", cores=n, model="paper", reps=reps).result["seconds"] for n in (1, 2))
        yield (
            f"{reps:,} repetitions of the main example took {figure(one)} s on one core and "
            f"{figure(two)} s on two, starting the workers included."
        )
        yield table(
            TARGETS, [judged("The speed of two cores over that of one", one / two, "times", least=1.7)]
        )

    def million(self):
        """A million repetitions"""
        reps = self.size(1_000_000, 5000)
        run = task("simulate", cores=2, model="paper", reps=reps)
        yield f"{reps:,} repetitions of the main example took {figure(run.result['seconds'])} s on two cores."
        yield table(TARGETS, [judged("Peak memory of all its processes", run.gigabytes, "GB", most=1.5)])

    def accuracy(self):
        """Tails, failures and the intervals of searches"""
        scripts = self.size(
            [("tails.py", "--seeds", 2), ("sweep.py", 10), ("intervals.py",)],
            [("tails.py", "--seeds", 1, "counts in 12 clusters")],
        )
        for name, *arguments in scripts:
            output = watch([sys.executable, HERE / name, *arguments], cores=2).output.strip()
            # The sweep has a line for each trial, and then their total.
            yield output.splitlines()[-1] if name == "sweep.py" else output


SECTIONS = (
    "grid",
    "readme",
    "start",
    "peers",
    "errors",
    "lme4",
    "large",
    "conduct",
    "explore",
    "growth",
    "cores",
    "million",
    "accuracy",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="run tiny sizes, to check that the script works")
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    folder = ROOT / "_build" / ("benchmarks-quick" if options.quick else "benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    began = time.perf_counter()
    failed = []
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), options.quick)
        preface = list(bench.hardware())
        if options.quick:
            preface.append("This is a quick run. Its sizes are too small for the verdicts to mean anything.")
        print(*preface, sep="\n\n", end="\n\n", flush=True)
        for name in dict.fromkeys(options.sections or SECTIONS):
            section = getattr(bench, name)
            started = time.perf_counter()
            try:
                body = list(section())
            except ChildProcessError as error:
                failed.append(name)
                body = [f"A measurement failed. {error}"]
            body.append(f"This section took {time.perf_counter() - started:.0f} s.")
            text = "\n\n".join([f"## {section.__doc__}", *body])
            print(text, end="\n\n", flush=True)
            # Sections can be run apart, so each file names its own hardware.
            (folder / f"{name}.md").write_text("\n\n".join([text, *preface]) + "\n", encoding="utf-8")
    print(f"{(time.perf_counter() - began) / 60:.1f} minutes in all. Saved in {folder.relative_to(ROOT)}.")
    return f"Failed: {', '.join(failed)}." if failed else 0


if __name__ == "__main__":
    sys.exit(main())
