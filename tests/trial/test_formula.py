"""Our model is the one that Bambi builds from the user's own columns, and no part of a formula is lost."""

import warnings
from dataclasses import replace

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import clusterssd as ssd
from trials import effect, exact_normal_engine, gaussian_trial, normal, prior

pytestmark = [pytest.mark.bambi, pytest.mark.filterwarnings("error::UserWarning")]


def layout(clusters, rng):
    rows = 4 * clusters
    return pd.DataFrame(
        {
            "c": np.arange(rows) // 4,
            "treated": np.arange(rows) // 4 % 2,
            "time": np.tile([0, 1, 2, 10], clusters),
            "age": rng.normal(size=rows),
            "years": rng.uniform(1, 2, rows),
            "site": rng.choice(["north", "east", "west"], rows),
            "sex": pd.Categorical(rng.choice(["m", "f"], rows), ["unused", "m", "f", "another"]),
            "dose": pd.Categorical(rng.choice(["low", "high"], rows), ["low", "high"], ordered=True),
            "smoker": rng.random(rows) < 0.5,
        }
    )


def own(formula, **changes):
    arguments = {"formula": formula, "priors": {}, "engine": exact_normal_engine, "layout": layout}
    return gaussian_trial(**arguments | changes)


ATOMS = [
    "time",
    "age",
    "site",
    "sex",
    "dose",
    "smoker",
    "C(time)",
    "C(site, Sum)",
    "C(site, Treatment('west'))",
]
ATOMS += ["T(time, 2)", "S(dose)", "log(years)", "I((age + 1) * time)", "C(age > 0)", "I(time ** 2)"]
SHAPES = [
    "{}",
    "{}:{}",
    "{}*{}",
    "{}/{}",
    "{}:({} + {})",
    "{} + {}/({} + treated)",
    "treated:{}",
    "({} + {}):{}",
]
EFFECTS = ["(1 | c)", "(time | c)", "(site | c)", "(0 + dose | c)", "(1 | c/site)", "(C(time) | c)"]


def random_formula(rng):
    pieces = [shape.format(*rng.choice(ATOMS, 3, replace=False)) for shape in rng.choice(SHAPES, 2)]
    offset = rng.choice(["", "", " + offset(log(years))", " + offset(time) + offset(age)"])
    return f"y ~ {rng.choice(['', '', '0 + '])}treated + {' + '.join(pieces)}{offset} + {rng.choice(EFFECTS)}"


def columns(*parts):
    return np.column_stack([np.asarray(part, float) for part in parts])


def test_matrices_are_those_that_bambi_builds_from_the_raw_frame():
    rng = np.random.default_rng(1)
    compared = 0
    frame = layout(40, rng).assign(y=rng.normal(size=160))
    for text in [random_formula(rng) for _ in range(120)]:
        try:
            built = bmb.Model(text, frame, auto_scale=False)
        except Exception:
            continue
        design = (built.parameters if hasattr(built, "parameters") else built.components)["mu"].design
        with warnings.catch_warnings(action="ignore"):
            formula = own(text, estimand=ssd.Coefficient("treated")).plan.first.formula
        # A few rows lack some levels, and must still be coded as the whole frame is.
        for rows in (slice(None), slice(3)):
            ours = formula.matrices(formula.conform(frame[rows]))
            common = design.common.terms.values()
            fixed = [term for term in common if term.kind != "offset"]
            assert [term.name for term in formula.fixed] == [term.name for term in fixed], text
            assert ours.fixed == pytest.approx(columns(*(term.data for term in fixed))[rows]), text
            offsets = columns(0 * frame["y"], *(term.data for term in common if term.kind == "offset"))
            assert ours.offset == pytest.approx(offsets.sum(axis=1)[rows]), text
            slopes = columns(*(term.expr.data for term in design.group.terms.values()))
            assert ours.random == pytest.approx(slopes[rows]), text
        compared += 1
    assert compared > 100


@pytest.mark.parametrize(("terms", "count"), [("site/age", 7), ("site + sex:(site + age)", 9)])
def test_a_category_that_terms_share_is_coded_for_each(terms, count):
    assert len(own(f"y ~ treated + {terms} + (1 | c)").plan.first.coefficient_names) == count


def test_a_column_is_a_category_only_where_the_formula_says_so():
    priors = gaussian_trial().priors | {"C(time)": normal(10), "treated:time": normal(10)}
    del priors["treated"]
    trial = gaussian_trial(
        formula="y ~ C(time) + treated:time + (1 | cluster)",
        priors=priors,
        layout=ssd.Longitudinal(range(5)),
        estimand=ssd.Marginal(at={"time": 4}),
    )
    truth = ssd.Scenario(
        {"Intercept": 0, "C(time)": 0, "treated:time": 0.15, "1|cluster_sigma": 1, "sigma": 1}
    )
    assert truth.describe(trial).loc["estimand", "value"] == pytest.approx(0.6)
    run = ssd.simulate(trial, truth, 80, reps=500, seed=1)
    assert run.dataset(0)["time"].dtype == float
    time = np.arange(5)
    se = 4 / np.sqrt(20 * time @ np.linalg.solve(np.eye(5) + 1, time))
    assert run.rate(0.975).value == pytest.approx(special.ndtr(0.6 / se - 1.96), abs=4 * 0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("post - pre ~ treated + (1 | c)", "must be one column"),
        ("(post - pre) ~ treated + (1 | c)", "must be one column"),
        ("y ~ treated + (1 | c) age", "from 'age' on"),
        ("y ~ treated + (1 | c) + age > 2", "from '>' on"),
        ("y ~ treated + age ** 2 + (1 | c)", r"I\(age \*\* 2\)"),
        ("y ~ treated + age^2 + (1 | c)", r"I\(x \*\* 2\)"),
        ("y ~ treated + site[east] + (1 | c)", "picks a level"),
        ("y ~ treated + treated:offset(age) + (1 | c)", "stands alone"),
        ("y ~ treated + (offset(age) | c)", "stands alone"),
        ("y ~ treated + I((age + 1) * 2) + I(age + 1 * 2) + (1 | c)", "only in brackets"),
        ("y ~ treated + (1 | C(c))", r"\(\.\.\. \| c\)"),
        ("y ~ treated + (1 | factor(c))", r"\(\.\.\. \| c\)"),
        ("y ~ treated + offset(log(2)) + (1 | c)", r"offset\(log\(exposure\)\)"),
        ("y ~ treated + offset(-2) + (1 | c)", r"offset\(exposure\)"),
        ("y ~ treated + factor(time) + (1 | c)", r"Write C\(\)"),
        ("y ~ treated + (time || c)", r"Write `\|`"),
        ("y ~ treated + C(site, Treatment('south')) + (1 | c)", "Bambi cannot build"),
    ],
)
def test_what_would_be_ignored_or_fail_gets_the_right_spelling(text, message):
    with pytest.raises(ValueError, match=message):
        own(text)


def test_clusters_nested_in_regions_get_advice_that_fits():
    with pytest.raises(ValueError, match=r"write \(1 \| c\).*fixed term"):
        own("y ~ treated + (1 | region/c)", layout=ssd.Parallel(5))


@pytest.mark.parametrize(
    ("text", "family", "message"),
    [
        ("y ~ 0 + treated + (1 | c)", "gaussian", "no intercept"),
        ("y ~ treated + age - 1 + (1 | c)", "gaussian", "no intercept"),
        ("y ~ treated + age*age + (1 | c)", "gaussian", "times itself"),
        ("y ~ treated*age - age:treated + (1 | c)", "gaussian", "nothing is removed"),
        ("y ~ treated + offset(years) + (1 | c)", "poisson", r"offset\(log\(years\)\)"),
    ],
)
def test_a_surprise_gives_a_warning(text, family, message):
    with pytest.warns(UserWarning, match=message):
        own(text, family=family)


@pytest.mark.parametrize("terms", ["0 + C(treated)", "0 + site + treated", "treated + offset(log(years))"])
def test_what_is_no_surprise_gives_none(terms):
    assert own(f"y ~ {terms} + (1 | c)", family="poisson").plan.first.coefficient_names


def test_an_offset_on_the_treatment_counts_in_every_engine():
    priors = {"Intercept": normal(10), "treated": normal(10), "1|c": effect(2)}
    shifted = own("y ~ treated + offset(treated) + (1 | c)", family="bernoulli", priors=priors, engine="auto")
    same = replace(shifted, formula="y ~ treated + (1 | c)", priors=priors | {"treated": normal(10, mu=1)})
    data = layout(60, np.random.default_rng(1)).assign(y=lambda d: (d["age"] + 0.2 * d["treated"] > 0) * 1)
    first, second = (ssd.analyze(trial, data, seed=1) for trial in (shifted, same))
    assert (first.engine, second.engine) == ("importance", "grid")
    assert special.ndtri(first.probability) == pytest.approx(special.ndtri(second.probability), abs=4 * 0.02)


AWKWARD = {
    "a level that the data lack": ("y", "C(site) + T(time, 2)", {}),
    "a coding with arguments in a cluster effect": ("y", "(C(dose, Sum) | c)", {"C(dose, Sum)|c": effect(1)}),
    "shared codings": ("y", "site/age + sex:(site + years)", {}),
    "awkward names and a constant offset": ("mu", "x_offset + p + draw + offset(2)", {}),
    "other priors": ("y", "age", {"age": prior("Flat"), "treated": prior("Normal", tau=0.1)}),
}


@pytest.mark.nuts
@pytest.mark.parametrize(("outcome", "terms", "changes"), AWKWARD.values(), ids=AWKWARD)
def test_what_a_trial_accepts_fits_on_bambi_as_on_the_fast_engine(outcome, terms, changes):
    def wider(clusters, rng):
        return layout(clusters, rng).assign(
            **{x: rng.normal(size=4 * clusters) for x in ("x_offset", "p", "draw")}
        )

    text = f"{outcome} ~ treated + {terms} + (1 | c)"
    rng = np.random.default_rng(1)
    names = [term.name for term in own(text, layout=wider).plan.first.formula.fixed]
    priors = dict.fromkeys(names, normal(2)) | {"1|c": effect(1), "sigma": prior("HalfNormal", tau=0.25)}
    trial = own(text, layout=wider, priors=priors | changes, engine="bambi")
    data = wider(60, rng).assign(
        **{outcome: lambda d: rng.normal(1 + d["age"]) + rng.normal(size=60)[d["c"]]}
    )
    if "C(" in terms:
        data = data.query("site != 'east' and time != 1")
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        nuts, fast = (ssd.analyze(replace(trial, engine=e), data, seed=1) for e in ("bambi", "importance"))
    # Four standard errors, at an effective sample size of 400.
    gaps = (nuts.parameters["mean"] - fast.parameters["mean"]) / nuts.parameters["sd"]
    assert gaps.abs().max() < 0.2 and nuts.sd == pytest.approx(fast.sd, rel=0.15)


@pytest.mark.parametrize(
    "changes", [{"treated": normal(prior("HalfNormal"))}, {"1|cluster": effect(prior("HalfNormal"))}]
)
def test_a_hyperprior_that_bambi_cannot_fit_is_refused(changes):
    with pytest.raises(ValueError, match="prior inside it"):
        gaussian_trial(priors=gaussian_trial().priors | changes)


def test_a_covariate_may_not_take_the_name_of_the_familys_parameter():
    with pytest.raises(ValueError, match="Rename the column"):
        own("y ~ treated + sigma + (1 | c)", layout=ssd.Parallel(2, covariates={"sigma": stats.norm()}))
