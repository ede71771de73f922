"""One simulation's operating characteristics, as rows of the table of `Design.compare`.

The measures and their Monte Carlo errors are those of Morris, White and Crowther (2019), "Using simulation
studies to evaluate statistical methods", Statistics in Medicine 38, 2074–2102.
"""

import numpy as np

from .._common import Array
from ..boundaries import KINDS, Rates, Rule
from ..estimate import Estimate
from ..evaluation import Question, depths_in_h1
from ..layouts.allocation import CLAIMS
from ..simulation import Setting, Simulation

Row = dict[str, float]


def _with_error(name: str, estimate: Estimate) -> Row:
    return {name: estimate.value, f"{name}_se": estimate.se}


def _mean(name: str, values: Array) -> Row:
    return {name: values.mean(), f"{name}_se": values.std() / np.sqrt(len(values))}


def _accuracy(run: Simulation, at_stopping: Array) -> Row:
    """Of the estimates in one column for each repetition."""
    cells = at_stopping, np.arange(run.fitted)
    truth, mean, low, high = (
        run.matrix(name)[cells][run.told[cells]] for name in ("truth", "mean", "low", "high")
    )
    mse, mse_se = _mean("mse", (mean - truth) ** 2).values()
    rmse = np.sqrt(mse)
    return {
        **_mean("bias", mean - truth),
        "rmse": rmse,
        # By the delta method.
        "rmse_se": mse_se / (2 * rmse) if rmse else 0.0,
        **_mean("coverage", (low <= truth) & (truth <= high)),
        **_mean("width", high - low),
    }


def _size(question: Question, setting: Setting, rates: Rates) -> Row:
    plan, planned, *_ = setting
    # Rows of person-time do not become people when a search makes more of them.
    if "people" not in question.plan.totals(planned):
        return {"clusters": planned, **rates.expected, "people": np.nan}
    row = {"clusters": planned, "people": np.nan, **rates.expected}
    if "people" in rates.expected:
        return row
    if rates.columns.has_arms:
        return row | {"people": plan.totals(planned)["people"] * row["clusters"] / planned}
    # The first clusters may be on sequences that have more or fewer people.
    by_look = [plan.totals(int(count))["people"] for count in rates.columns.recruited(planned)]
    return row | {"people": rates.stops[0].sum(axis=0) @ by_look}


def characteristics(
    question: Question, setting: Setting, rule: Rule, run: Simulation
) -> dict[tuple[str, str], Row]:
    """By arm and endpoint. Several arms add "any" and "all", and several endpoints add their rule."""
    columns = run.columns
    endpoints = columns.endpoints
    truths = setting.truth.by_comparison
    medians = np.median(truths, axis=0).reshape(-1, len(endpoints)).round(12)
    rates = Rates.of(rule.for_run(columns), run.logits, run.clusters)
    last, succeeded = rule.endings(run.logits)

    def of_claim(claim: str) -> Row:
        """Its success and, under a design prior, the share of that in which each arm that won works."""
        row = _with_error("success", rates.estimate(rates.claims[claim]))
        if setting.scenario.fixed or not row["success"]:
            return row
        works = question.works(depths_in_h1(question.plan, run.matrix("truth")[columns.final].T) > 0)
        wrong = np.any(succeeded & ~works & question.arms_in(claim), axis=1)
        return row | _mean("true_share", ~wrong[question.makes(claim, succeeded)])

    together = columns.rule if len(endpoints) > 1 else endpoints[0]
    rows = {(claim, together): of_claim(claim) for claim in CLAIMS} if columns.has_arms else {}
    for number, arm in enumerate(columns.arms):
        rows[arm, together] = of_claim(arm)
        if columns.has_looks:
            for (kind, look), share in np.ndenumerate(rates.stops[number]):
                rows[arm, together][f"{KINDS[kind]}_at_{look + 1}"] = share
        for index, endpoint in enumerate(endpoints):
            if len(endpoints) > 1:
                rows[arm, endpoint] = _with_error("success", rates.estimate(rates.alone[arm, endpoint]))
            accuracy = _accuracy(run, columns.places[last[:, number], number, index])
            rows[arm, endpoint] |= {"truth": medians[number, index], **accuracy}
    at_risk = question.at_risk(truths).reshape(len(columns.arms), -1)
    held = list(rows)[:1] if rule.familywise else [(arm, together) for arm in columns.arms]
    for key, arms in zip(held, question.tuner.arm_families, strict=True):
        if (own := at_risk & arms[:, None]).any():
            rows[key] |= _with_error("type_i_error", run.share(rule.false_claims(run.logits, own)))
    whole = _size(question, setting, rates) | {"failed": run.failed, "untold": run.untold}
    return {key: row | whole for key, row in rows.items()}
