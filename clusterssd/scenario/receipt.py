"""The step that decides who gets the treatment."""

import numpy as np
from numpy.random import Generator

from .._common import Array
from ..layouts import Batch
from ..trial import Plan
from .conduct import Conduct


def receipt(batch: Batch, plan: Plan, conduct: Conduct, rng: Generator) -> Array:
    """For each arm (the row) and each outcome (the column), the share of its people who get that arm.

    It is 0 or 1 for one person's outcome, and lies between for a row that totals many.
    """
    arms = len(plan.first.labels)
    row = np.arange(len(batch.copies)).repeat(batch.copies)
    assigned = plan.first.arm_numbers(batch)[row]
    cluster = batch.cluster_in_batch[row]
    delivers = rng.random(cluster.max() + 1)[cluster] < conduct.cluster_adherence
    # The chance of a treatment and not the control.
    chance = np.where(assigned > 0, conduct.adherence * delivers, conduct.contamination)
    treatments = np.arange(1, arms)[:, None]
    if plan.pooled_by:
        shares = chance * np.where(assigned > 0, assigned == treatments, 1 / (arms - 1))
    else:
        person = plan.people(batch)
        tosses = rng.random(person.max() + 1)[person]
        # A contaminated control's toss is uniform below `chance`, so it also picks the treatment.
        picked = 1 + (tosses * (arms - 1) / (conduct.contamination or 1)).astype(np.int64)
        shares = (tosses < chance) & (np.where(assigned > 0, assigned, picked) == treatments)
    return np.vstack([1 - shares.sum(axis=0), shares])
