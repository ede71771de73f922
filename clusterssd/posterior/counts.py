"""What a data set holds, by arm and by cluster, before any model."""

import pandas as pd

from ..layouts import PERIOD, PERSON, TIME
from .posterior import Posterior

UNKNOWN = "arm unknown"


def _analysed(posterior: Posterior) -> pd.DataFrame:
    """The records of the batch's rows, each with its outcome's `total` and the `amount` that it is out of."""
    rows = posterior.rows
    outcome = posterior.observed.outcome
    records = posterior.observed.records.loc[lambda records: records["reason"].isna()]
    # A batch is in order of its clusters' first rows.
    records = records.assign(cluster=pd.factorize(records["cluster"])[0] + 1)
    records = records.sort_values("cluster", kind="stable", ignore_index=True)
    amount = rows[time] if (time := outcome.outline.time) else posterior.model.amounts(rows)
    arm = records["arm"].cat.remove_categories(UNKNOWN)
    return records.assign(arm=arm, total=rows[outcome.name] + outcome.shift, amount=amount)


def _by_arm(records: pd.DataFrame, *, observed: bool) -> dict[str, pd.DataFrame]:
    groups = {str(arm): own for arm, own in records.groupby("arm", observed=observed)}
    return groups | ({"all arms": records} if len(groups) > 1 else {})


def _sizes(posterior: Posterior, records: pd.DataFrame, clusters_are_people: bool) -> dict[str, float]:
    """A cluster or a person counts in each arm that it was in."""
    found: dict[str, float] = {"clusters": records["cluster"].nunique()}
    if posterior.follows_people and not clusters_are_people and PERSON in records:
        found["people"] = len(records[["cluster", PERSON]].dropna().drop_duplicates())
    # A row is a person unless it is one of their visits, or may be the total of several.
    are_people = not (posterior.follows_people or posterior.model.exposures or clusters_are_people)
    return found | {"people" if are_people else "observations": round(records["size"].sum())}


def by_arm(posterior: Posterior, *, clusters_are_people: bool) -> pd.DataFrame:
    """What was analysed: a row for each arm, and one for all."""
    rows = {}
    for arm, own in _by_arm(_analysed(posterior), observed=False).items():
        rows[arm] = _sizes(posterior, own, clusters_are_people)
        if posterior.model.exposures:
            rows[arm]["person-time"] = own["amount"].sum()
        rows[arm] |= posterior.observed.outcome.tallied(own["total"], own["amount"])
    return pd.DataFrame(rows.values(), pd.Index(rows, name="Arm"))


def flow(posterior: Posterior, *, clusters_are_people: bool) -> pd.DataFrame:
    """By what is counted and by arm: how many were `given`, `left out` and `analysed`."""
    rows = {}
    for arm, own in _by_arm(posterior.observed.records, observed=True).items():
        analysed = _sizes(posterior, own[own["reason"].isna()], clusters_are_people)
        for noun, given in _sizes(posterior, own, clusters_are_people).items():
            rows[noun, arm] = given, given - analysed[noun], analysed[noun]
    # A cluster is not lost with one row whose arm is unknown.
    rows.pop(("clusters", UNKNOWN), None)
    table = pd.DataFrame(rows, index=["given", "left out", "analysed"]).T
    return table.loc[table.index.unique(0)]


def by_cluster(posterior: Posterior) -> pd.DataFrame:
    """Each cluster's `mean` outcome and its `amount` in each `arm`, after any column of periods or times."""
    names = [name for name in (PERIOD, TIME) if name in posterior.model.start][:1]
    records = posterior.rows[names].join(_analysed(posterior)[["arm", "cluster", "total", "amount"]])
    sums = records.groupby([*names, "arm", "cluster"], observed=True, as_index=False).sum()
    return sums.assign(mean=sums["total"] / sums["amount"])
