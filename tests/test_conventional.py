"""The templates' conventional calculations, against known answers. Nothing here runs a search."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import clusterssd as ssd
from template_cells import first_cell
from trials import near, t_test_power

Z_ALPHA = stats.norm.ppf(0.975)
Z = Z_ALPHA + stats.norm.ppf(0.8)
#: A template, and the heading of the lines that make it this design. Any other name is a template's own.
DESIGNS = {
    "binary": ("parallel", None),
    "continuous": ("parallel", "A continuous outcome with a baseline score"),
    "ordinal": ("parallel", "An ordinal outcome"),
    "cost": ("parallel", "A cost or a length of stay"),
    "fixed design": ("parallel", "A design that is already fixed"),
    "few clusters": ("parallel", "The size of a few clusters"),
    "effect": ("parallel", "The detectable effect"),
    "ordinal wedge": ("stepped-wedge", "An ordinal outcome"),
    "binary wedge": ("stepped-wedge", "A binary outcome"),
    "binary pairs": ("multilevel", "Matched pairs, with a binary outcome"),
    "multi-site": ("multilevel", "People randomized within sites"),
    "factorial": ("several-arms", "A factorial trial, with an error rate for each comparison"),
    "pooled doses": ("several-arms", "Pooled doses, with a binary outcome"),
}
PARALLEL = ["binary", "continuous", "cost", "counts", "ordinal", "survival"]
COUNTED = [*PARALLEL, "longitudinal", "multi-site", "multilevel", "stepped-wedge"]
ALL = [*COUNTED, "few clusters", "fixed design", "several-arms"]


def worked(name, *, found_size=20, **inputs):
    """Run a template up to its search, and then its formula. An input is a name, or else a key of `truth`."""
    names, cells = first_cell(*DESIGNS.get(name, (name,)))
    for key, value in inputs.items():
        (names if key in names else names["truth"])[key] = value
    names["design"] = SimpleNamespace(
        clusters=names["clusters"] or 48, cluster_size=found_size, power=SimpleNamespace(value=0.999)
    )
    searched = False
    for cell in cells:
        tags = cell.metadata.get("tags", [])
        searched = searched or "answer" in tags
        if not searched or "conventional" in tags:
            exec(cell.source, names)
    return SimpleNamespace(**names)


def count(template, **inputs):
    return worked(template, **inputs).conventional


def printed(value, decimals):
    """What a source that prints these decimals may have rounded."""
    return pytest.approx(value, abs=0.5 * 10**-decimals)


PLAIN = {"sd": 5**0.5, "icc": 0.1, "baseline_correlation": 0}


def test_two_proportions():
    """10% against 20% takes 38 clusters of 10 in each arm at an ICC of 0.1."""
    assert np.ceil(count("binary") / 2) == 38


def test_a_latent_icc_is_put_on_the_outcomes_scale():
    found = worked("binary", icc_scale="latent")
    truth = found.alternative.describe(found.trial)["value"]
    effects = stats.norm.ppf(np.arange(0.5, 10**5) / 10**5) * (0.1 / 0.9 * np.pi**2 / 3) ** 0.5
    risks = stats.logistic.cdf(truth["Intercept"] + effects)
    assert found.conventional == pytest.approx(count("binary", icc=risks.var() / (0.1 * 0.9)), rel=1e-3)


def test_two_means():
    """The R package clusterPower's t test has 16 in each arm, which is one more than a normal test."""
    assert np.ceil(count("continuous", **PLAIN) / 2) + 1 == 16


def test_a_baseline_takes_variance_from_people_only():
    variance = 2.5**2 * (0.08 + (1 - 0.08 - 0.45**2) / 10)
    assert count("continuous") == pytest.approx(4 * Z**2 * variance)


def test_unequal_sizes_give_the_variance_of_a_mean_over_people():
    sizes = [2, 5, 23]
    covariance = linalg.block_diag(*(0.5 + 4.5 * np.eye(size) for size in sizes))
    expected = 4 * Z**2 * len(sizes) * covariance.mean()
    assert count("continuous", cluster_size=sizes, **PLAIN) == pytest.approx(expected)


def test_hayes_and_bennett():
    """Field Trials of Health Interventions, Table 5.6; and the manual of the R package clusterPower."""
    assert count("counts") / 2 == printed(19, 0)
    doubled = {"control": 0.1, "ratio": 2, "hypothesis": ssd.Hypothesis(lower=1)}
    assert np.ceil(count("counts", person_time=10, cv=0.1, **doubled) / 2) == 25


def test_hayes_and_bennett_with_a_margin_and_unequal_person_time():
    reps = 400_000
    rng = np.random.default_rng(1)
    times = rng.choice([100, 500], (2, reps))
    control, treated = rng.poisson(times * rng.gamma(16, 0.05 / 16, (2, reps))) / times
    variance = treated.var() / 0.25 + (1.3 * control).var() / 0.75
    inputs = {"ratio": 1, "hypothesis": ssd.Hypothesis(upper=1.3), "allocation": 0.25}
    found = count("counts", person_time=[100, 500], **inputs)
    se = ((stats.kurtosis(control) + 2) / reps) ** 0.5
    assert found - 2 == pytest.approx(Z**2 * variance / (0.3 * 0.05) ** 2, rel=4 * se)


def test_hussey_and_hughes():
    assert count("stepped-wedge", cluster_size=10, cac=1) == printed(74.7, 1)


def schedule(*rows):
    return [[None if entry == "." else int(entry) for entry in row] for row in rows]


@pytest.mark.parametrize(
    ("inputs", "power"),
    [
        ({"cac": 1}, 0.867),
        ({}, 0.812),
        ({"cac": 0.5}, 0.751),
        ({"iac": 0.5}, 0.947),
        ({"sequences": schedule("011..", "0011.", ".0011", "..001")}, 0.726),
        ({"sequences": schedule("0.1111", "00.111", "000.11", "0000.1")}, 0.569),
    ],
    ids=str,
)
def test_the_power_of_48_clusters_over_periods(inputs, power):
    """From code that reproduces the examples of the R packages SteppedPower and clusterPower."""
    assert worked("stepped-wedge", clusters=48, **inputs).conventional_power == printed(power, 3)


def test_least_squares_on_every_person_of_a_binary_cohort_with_decay():
    sequences = schedule("0.11", "0011", "000.")
    rows = [
        (f"{number} {size}", person, period, arm)
        for number, sequence in enumerate(sequences)
        for size in (2, 7)
        for person in range(size)
        for period, arm in enumerate(sequence)
        if arm is not None
    ]
    cluster, person, period, arm = map(np.array, zip(*rows, strict=True))
    apart = abs(period[:, None] - period)
    own = (person[:, None] == person) * (0.3 + 0.7 * (apart == 0))
    covariance = 0.25 * 0.75 * (cluster[:, None] == cluster) * (0.05 * 0.8**apart + 0.95 * own)
    x = np.column_stack([arm, np.eye(4)[period]])
    variance = 6 * np.linalg.inv(x.T @ np.linalg.inv(covariance) @ x)[0, 0]
    truth = {"control": 0.2, "difference": 0.1, "icc": 0.05, "icc_scale": "outcome", "iac": 0.3, "decay": 0.8}
    found = count("binary wedge", sequences=sequences, cluster_size=[2, 7], truth=truth)
    assert found == pytest.approx(Z**2 * variance / 0.1**2)


def test_schoenfeld():
    """The R package rpact's `getSampleSizeSurvival`."""
    found = worked("survival", control={12: 0.5}, frailty_sd=0, cluster_size=1)
    assert np.ceil(found.events) == 247
    assert found.events_each == printed(0.538, 3)
    assert found.conventional == printed(458, 0)


def test_schoenfeld_with_a_frailty():
    """Fisher information gives 29 in each arm."""
    inputs = {"control": {1: 0.6}, "accrual": 0, "follow_up": 1, "pieces": [0.5], "conduct": ssd.Conduct()}
    assert np.ceil(count("survival", frailty_sd=0.3, **inputs) / 2) == 29


def test_the_chance_of_an_event_when_the_hazard_changes():
    early, late = 0.7 * np.log([1 / 0.68, 0.68 / 0.5]) / 6

    def density(time):
        surviving = np.exp(-early * min(time, 6) - late * max(time - 6, 0))
        return (early if time < 6 else late) * surviving * 0.7 ** (time / 12) * min(1, 2 - time / 12)

    found = worked("survival", control={12: 0.5, 6: 0.68}, conduct=ssd.Conduct(dropout={"treated": 0.3}))
    assert found.chance["treated"] == pytest.approx(integrate.quad(density, 0, 24, points=[6, 12])[0])


def test_whitehead():
    """The R package Hmisc's `posamsize` has 3,148 people for these pooled shares and an odds ratio of 1.2."""
    people = {"control": [0.1, 0.2, 0.4, 0.3], "icc": 0, "cluster_size": 1}
    margin = ssd.Hypothesis(lower=-np.log(1.2))
    assert count("ordinal", odds_ratio=1, hypothesis=margin, **people) == printed(3148, 0)


def test_whitehead_pools_the_arms():
    """Odds of 1 in 4 and of 1 in 1, for a higher category, are tripled."""
    found = worked("ordinal", control=[0.5, 0.3, 0.2], odds_ratio=3, icc=0, allocation=0.25)
    treated = np.array([1 / 4, 3 / 4 - 3 / 7, 3 / 7])
    assert found.pooled == pytest.approx(0.75 * np.array([0.5, 0.3, 0.2]) + 0.25 * treated)


def test_whitehead_with_clusters():
    """Fisher information gives 24 in each arm."""
    assert np.ceil(count("ordinal") / 2) == 24


def test_diggle():
    """As the R package longpower tabulates it."""
    assert np.ceil(count("longitudinal", dropout=0, alpha=0.05) / 2) == 196


def test_random_slopes_by_least_squares():
    x = np.array([[1, 0], [1, 2], [1, 5]])
    covariance = x @ np.diag([50, 1.5**2]) @ x.T + 50 * np.eye(3)
    variance = np.linalg.inv(x.T @ np.linalg.inv(covariance) @ x)[1, 1]
    assert count("longitudinal", slope_sd=1.5) == pytest.approx(4 * Z**2 * variance / 0.5**2 / 0.8)


def test_three_levels():
    """The R package PowerUpR's t test has 83 schools, which is two more than a normal test."""
    inputs = {"sd": 0.471**0.5, "icc": 0.129 / 0.471, "cac": 0.099 / 0.129, "difference": 0.23}
    assert count("multilevel", subclusters=2, allocation=0.4, **inputs) + 2 == printed(83, 0)


def test_matched_pairs():
    variance_of_a_difference = 2 * (0.05 + 0.8 / 10)
    expected = Z**2 * variance_of_a_difference / 0.3**2
    assert count("multilevel", kind="pairs") == pytest.approx(expected)


def test_sites():
    """The R package WebPower's t test on 20 sites."""
    needed = count("multi-site", sd=1.25, icc=0.2, difference=0.5 * 1.25**0.5, effect_sd=0.5**0.5)
    assert stats.nct.sf(stats.t.ppf(0.975, 19), 19, Z * (20 / needed) ** 0.5) == printed(0.782, 3)


def test_groups_in_one_arm():
    variance = (0.1 + 1 / 10) / 30 + 1 / 300
    found = count("multi-site", kind="partially nested", cluster_size=10, icc=0.1 / 1.1, difference=0.25)
    assert found == pytest.approx(60 * Z**2 * variance / 0.25**2)


def test_the_t_test_of_a_fixed_design():
    assert worked("fixed design", conduct=ssd.Conduct()).conventional_power == printed(0.842, 3)
    lossy = worked("fixed design", conduct=ssd.Conduct(dropout=0.2, cluster_dropout=0.1))
    assert lossy.conventional_power == pytest.approx(t_test_power(36, 16, 0.05, 0.3))


@pytest.mark.parametrize(("clusters", "power"), [(8, 0.668), (10, 0.801), (12, 0.885)])
def test_the_t_test_of_few_clusters(clusters, power):
    found = worked("few clusters", found_size=100, clusters=clusters, icc=0.02, difference=0.35)
    assert found.conventional_power == printed(power, 3)


@pytest.mark.parametrize("template", sorted({*ALL} - {"counts", "few clusters", "longitudinal"}))
def test_a_distribution_of_sizes_counts_as_the_sizes_that_it_draws(template):
    # An empty cluster is drawn again.
    drawn = worked(template, cluster_size=stats.randint(0, 20)).conventional_power
    assert drawn == pytest.approx(worked(template, cluster_size=list(range(1, 20))).conventional_power)


def test_a_ratio_of_mean_costs():
    """The variance of the log of an arm's mean, from clusters whose means are lognormal."""
    rng = np.random.default_rng(1)
    reps = 4000
    between = 0.05 * 0.9**2
    means = rng.lognormal(0, np.log1p(between) ** 0.5, (reps, 200))
    shape = (1 + between) / (0.9**2 - between)
    logs = np.log((means * rng.gamma(30 * shape, 1 / (30 * shape), means.shape)).mean(axis=1))
    expected = 4 * Z**2 * 200 * logs.var() / np.log(0.8) ** 2
    assert count("cost") == pytest.approx(expected, rel=4 * (2 / reps) ** 0.5)


@pytest.mark.parametrize(("treatments", "critical"), [(2, 1.92), (3, 2.06), (4, 2.16)])
def test_dunnetts_critical_values(treatments, critical):
    """His one-sided table at 5%, with infinite degrees of freedom."""
    arms = ["usual", *"abcd"[:treatments]]
    inputs = {"arms": arms, "allocation": [1] * len(arms), "difference": 0.3}
    assert worked("several-arms", alpha=0.05, **inputs).critical == printed(critical, 2)


@pytest.mark.parametrize("claim", ["any", "all", "brief"])
def test_the_power_of_several_arms_by_brute_force(claim):
    reps = 400_000
    lost = ssd.Conduct(cluster_dropout={"full": 0.25})
    found = worked("several-arms", clusters=48, allocation=[2, 1, 1], claim=claim, conduct=lost)
    se = np.sqrt((0.05 + 0.95 / 20) / np.array([24, 12, 9]))
    errors = np.random.default_rng(1).normal(0, se, (reps, 3))
    null = (errors[:, 1:] - errors[:, :1]) / np.hypot(se[1:], se[0])
    assert (null.max(axis=1) > found.critical).mean() == near(0.025, reps)
    wins = null + np.array([0.2, 0.35]) / np.hypot(se[1:], se[0]) > found.critical
    rate = {"any": wins.any(axis=1), "all": wins.all(axis=1), "brief": wins[:, 0]}[claim].mean()
    assert found.conventional_power == near(rate, reps)


@pytest.mark.parametrize(("familywise", "level"), [(False, 0.025), (True, 1 - 0.975**0.5)])
def test_a_factorial_trial_is_two_independent_trials(familywise, level):
    each = stats.norm.cdf(0.3 / (4 * (0.05 + 0.95 / 20) / 44) ** 0.5 - stats.norm.isf(level))
    found = worked("factorial", clusters=44, familywise=familywise)
    assert found.conventional_power == pytest.approx(each**2, abs=1e-3)


def test_pooled_doses_with_one_effect_are_one_arm():
    found = worked("pooled doses", difference=0.1).conventional_power
    two_arms = worked("binary", clusters=48, cluster_size=20, control=0.4, icc=0.05)
    assert found == pytest.approx(two_arms.conventional_power, abs=1e-3)


@pytest.mark.parametrize("template", sorted({*COUNTED} - {"continuous"}))
def test_a_given_count_gets_the_power_at_which_the_formula_gives_that_count(template):
    given = worked(template, clusters=int(0.8 * count(template)))
    assert count(template, power=given.conventional_power) == pytest.approx(given.clusters)
    text = given.sections["The conventional calculation"][0]
    assert f"a power of {given.conventional_power:.3f}, against 0.999" in text
    assert "before rounding" not in text


@pytest.mark.parametrize(
    ("template", "name", "mean"),
    [
        ("continuous", "difference", 1),
        ("counts", "cv", 0.25),
        ("survival", "frailty_sd", 0.25),
        ("stepped-wedge", "icc", 0.05),
        ("multilevel", "icc", 0.2),
        ("several-arms", "icc", 0.05),
        ("binary", "icc", 0.1),
    ],
)
def test_an_uncertain_input_counts_at_its_mean(template, name, mean):
    found = worked(template, **{name: stats.uniform(0.5 * mean, mean)})
    assert found.conventional_power == pytest.approx(worked(template).conventional_power, abs=0.005)
    assert "not for assurance" in found.why
    assert "assurance" not in reasons(template)


@pytest.mark.parametrize(
    ("template", "inputs"),
    [
        ("effect", {}),
        ("ordinal wedge", {}),
        ("binary wedge", {"icc_scale": "latent"}),
        ("binary pairs", {"icc_scale": "latent"}),
    ],
    ids=str,
)
def test_a_formula_that_does_not_apply_is_left_out(template, inputs, capsys):
    assert worked(template, **inputs).sections == {}
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("template", "inputs", "message"),
    [
        ("cost", {"baseline_correlation": 0.5}, "needs a Gaussian outcome"),
        ("factorial", {"hypothesis": ssd.Hypothesis(lower=0.1)}, "only at a margin of 0"),
        ("binary pairs", {"kind": "multi-site"}, "gaussian"),
        ("multilevel", {"kind": "within"}, "one of the four"),
    ],
    ids=str,
)
def test_a_first_cell_that_the_model_does_not_suit_is_refused(template, inputs, message):
    with pytest.raises(ValueError, match=message):
        worked(template, **inputs)


@pytest.mark.parametrize(
    ("template", "inputs"),
    [
        ("binary", {"control": 0.9, "difference": -0.1, "hypothesis": ssd.Hypothesis(upper=0)}),
        ("continuous", {"difference": 0, "hypothesis": ssd.Hypothesis(upper=1)}),
        ("continuous", {"difference": 0.5, "hypothesis": ssd.Hypothesis(lower=-3, upper=1.5)}),
        ("counts", {"control": 0.035, "ratio": 1 / 0.7, "hypothesis": ssd.Hypothesis(lower=1)}),
        ("longitudinal", {"difference": -0.2, "hypothesis": ssd.Hypothesis(upper=0.3)}),
        ("multi-site", {"difference": 0, "hypothesis": ssd.Hypothesis(upper=0.3)}),
        ("multilevel", {"difference": 0, "hypothesis": ssd.Hypothesis(upper=0.3)}),
        ("stepped-wedge", {"difference": 0.05, "hypothesis": ssd.Hypothesis(lower=-0.1)}),
        (
            "ordinal",
            {"control": [0.215, 0.475, 0.2, 0.11], "odds_ratio": 0.5, "hypothesis": ssd.Hypothesis(upper=0)},
        ),
    ],
    ids=str,
)
def test_a_mirrored_or_shifted_trial_needs_the_same(template, inputs):
    assert count(template, **inputs) == pytest.approx(count(template))


def test_schoenfelds_events_with_a_margin_and_unequal_arms():
    found = worked("survival", hazard_ratio=1, hypothesis=ssd.Hypothesis(lower=0.7), allocation=2 / 3)
    assert found.events == pytest.approx(worked("survival").events * 9 / 8)


@pytest.mark.parametrize("template", sorted({*COUNTED} - {"longitudinal"}))
def test_lost_clusters_are_replaced(template):
    lossy = count(template, conduct=ssd.Conduct(cluster_dropout=0.2))
    assert lossy == pytest.approx(count(template, conduct=ssd.Conduct()) / 0.8)


@pytest.mark.parametrize("template", sorted({*COUNTED} - {"longitudinal", "survival"}))
def test_lost_people_make_clusters_smaller(template):
    name = "person_time" if template == "counts" else "cluster_size"
    lossy = count(template, conduct=ssd.Conduct(dropout=0.2), **{name: 20})
    assert lossy == pytest.approx(count(template, **{name: 16}))


def test_each_arm_has_its_own_share_and_losses():
    conduct = ssd.Conduct(dropout={"treated": 0.5}, cluster_dropout={"control": 0.2})
    control = 0.1 * 0.9 * 1.9 / 10 / (0.75 * 0.8)
    treated = 0.2 * 0.8 * 1.4 / 5 / 0.25
    found = count("binary", allocation=0.25, conduct=conduct)
    assert found == pytest.approx(Z**2 * (control + treated) / 0.1**2)


def reasons(template, **inputs):
    return worked(template, **inputs).sections["The conventional calculation"][-1]


def both_margins(template):
    if template in ("cost", "counts", "survival"):
        return ssd.Hypothesis(lower=0.5, upper=1)
    return ssd.Hypothesis(lower=0, upper=2 if template == "continuous" else 0.9)


@pytest.mark.parametrize(
    ("template", "inputs", "words"),
    [
        *((name, {"conduct": ssd.Conduct(adherence=0.8)}, "non-adherence") for name in ALL),
        *((name, {"hypothesis": both_margins(name)}, "equivalence") for name in ALL),
        ("stepped-wedge", {"looks": [3, 5]}, "interim looks"),
        ("longitudinal", {"looks": [2, 3]}, "interim looks"),
        *((name, {"looks": [0.5, 1]}, "interim looks") for name in [*PARALLEL, "multilevel", "several-arms"]),
        (
            "stepped-wedge",
            {"truth": {"control": 0, "difference": 1, "sd": 1, "icc": 0.1, "decay": 0.8}},
            "decay",
        ),
        ("stepped-wedge", {"clusters": 18}, "equally among the sequences"),
        ("several-arms", {"opens": {"full": 0.4}}, "open from the start"),
        ("survival", {"estimand": ssd.Marginal("ratio", at={"time": 12})}, "compares risks"),
        ("multilevel", {"cluster_size": [5, 15]}, "unequal sizes"),
    ],
    ids=str,
)
def test_the_report_says_what_the_formula_leaves_out(template, inputs, words):
    assert words in reasons(template, **inputs)
    assert words not in reasons(template)


def test_the_report_says_that_a_formula_over_periods_is_linear_in_the_risks():
    assert "risks" in reasons("binary wedge")
    assert "risks" not in reasons("stepped-wedge")
