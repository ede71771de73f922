"""The kinds of look. Each knows its checks, the rows that it sees, its amounts and its words."""

from typing import TYPE_CHECKING

from .clusters import Looks
from .dates import ENTRY, ByDate, ByEvents, censored, followed
from .parts import ByExposure, ByPeople, ByPeriods, ByPooledPeople, periods_of, thinned

if TYPE_CHECKING:
    from ..plan import Plan

#: By `looks_by`.
KINDS: dict[str, type[Looks]] = {kind.by: kind for kind in (Looks, ByPeople, ByPeriods, ByExposure, ByEvents)}


def looks_of(plan: "Plan") -> Looks:
    """What a word means may depend on what a row is."""
    by = plan.looks_by
    if by == ByDate.by and plan.layout.calendar:
        return ByDate(plan)
    if by == ByPooledPeople.by and plan.pooled_by:
        return ByPooledPeople(plan)
    return KINDS[by](plan)
