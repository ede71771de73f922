"""The step that loses people and clusters, and the numbers that it is expected to leave."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array
from ..layouts import PERIOD, Batch, Population
from ..trial import Plan, censored, thinned
from .conduct import LOSSES, Conduct


def _elapsed(plan: Plan, frame: pd.DataFrame) -> Array | float:
    """The share of the trial's periods or visits up to each row's own. Those who leave do so evenly."""
    name = plan.layout.roles.clock
    if name not in frame or not (name == PERIOD or plan.layout.follows_people):
        return 1.0
    times = frame[name].astype("category").cat
    return (times.codes.to_numpy() + 1.0) / len(times.categories)


def _highest(arm: Array, cluster: Array) -> Array:
    """For each row, the highest arm in its cluster."""
    return pd.Series(arm).groupby(cluster).transform("max").to_numpy()


def _lasts(plan: Plan, name: str) -> bool:
    """Whether what one of the `LOSSES` takes is seen more than once."""
    return name == "cluster_dropout" or plan.layout.follows_people


def _chances_lost(plan: Plan, conduct: Conduct, frame: pd.DataFrame, cluster: Array) -> Iterator[Array]:
    """For each of the `LOSSES`, the chance that it has taken each row."""
    for name in LOSSES:
        shares = conduct.by_arm(name, plan.first)
        lasts = _lasts(plan, name)
        chance = np.full(len(frame), shares[0])
        if np.ptp(shares):
            arm = plan.first.arm_numbers(frame)
            chance = shares[_highest(arm, cluster) if lasts else arm]
        yield chance * _elapsed(plan, frame) if lasts else chance


def check_losses(plan: Plan, conduct: Conduct) -> None:
    model = plan.first
    for name in LOSSES:
        if not (np.ptp(conduct.by_arm(name, model)) and _lasts(plan, name)):
            continue
        population = plan.population()
        assigned = model.arm_numbers(population.frame)
        highest = _highest(assigned, population.cluster)
        if ((assigned > 0) & (assigned != highest)).any():
            raise ValueError(
                f"`{name}` differs between the arms, but in this layout a cluster gets several treatments, "
                "so it belongs to no one arm. Give one share."
            )
        if highest.all():
            raise ValueError(
                f"`{name}` differs between the arms, but in this layout every cluster is treated at some "
                "time or in some part, so none belongs to the control arm. Give one share."
            )
    if conduct.by_arm("dropout", model).any() and plan.pooled_by:
        plan.require_pooled_column(
            f"A row totals several people, so `dropout` must take a share of {plan.pooled_by}"
        )


def _thinned(batch: Batch, plan: Plan, chance: Array, rng: Generator) -> Batch:
    """Rows that total many people, without those who are lost and without their events."""
    kept = 1 - chance.repeat(batch.copies)
    batch = batch.one_row_each()
    before = np.asarray(batch.columns[plan.pooled_column])
    are_trials = plan.first.family.has_trials
    after = before * kept
    if are_trials:
        before = before.astype(np.int64)
        after = rng.binomial(before, kept)
    outcomes = {
        name: thinned(outcome, before, after, rng, are_trials=are_trials)
        for name, outcome in batch.outcomes.items()
    }
    columns = batch.columns | {plan.pooled_column: after.astype(float)}
    return replace(batch, columns=columns, outcomes=outcomes).where(after > 0)


def with_losses(batch: Batch, plan: Plan, conduct: Conduct, rng: Generator) -> Batch:
    cluster = batch.cluster_in_batch
    person_lost, cluster_lost = _chances_lost(plan, conduct, batch.frame, cluster)
    # One toss for all of a cluster's or a person's rows, so that no one who has left comes back.
    stays = rng.random(cluster.max() + 1)[cluster] >= cluster_lost
    if not person_lost.any():
        return batch.where(stays)
    if calendar := plan.layout.calendar:
        rates = calendar.rate_of_leaving(person_lost.repeat(batch.copies))
        with np.errstate(divide="ignore"):
            leaving = rng.standard_exponential(len(rates)) / rates
        return censored(batch, plan, leaving).where(stays)
    if plan.pooled_by:
        return _thinned(batch.where(stays), plan, person_lost[stays], rng)
    lost = np.where(stays, person_lost, 1).repeat(batch.copies)
    return batch.of_people(plan.layout.tosses(batch, rng) >= lost)


def chance_kept(population: Population, plan: Plan, conduct: Conduct) -> Array:
    """The chance that `with_losses` leaves each of the population's rows."""
    person_lost, cluster_lost = _chances_lost(plan, conduct, population.frame, population.cluster)
    # Someone whose time is censored is still analysed.
    return (1 - cluster_lost) * (1 if plan.layout.calendar else 1 - person_lost)
