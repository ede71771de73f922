"""What a protocol's thresholds make of a real trial's posteriors, by the rule that simulations use."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._common import Array, arguments
from ..boundaries import Boundaries, Columns, Planned, Rule, Threshold
from ..trial import Looks
from .posterior import Posterior


@dataclass(frozen=True)
class Endpoints:
    """The posteriors of one data set."""

    posteriors: Mapping[str, Posterior]
    columns: Columns
    #: The kind that the trial makes.
    looks: type[Looks]


class Decision:
    """At one look, which is the last unless the user names it."""

    def __init__(self, endpoints: Endpoints, threshold: Threshold | None, look: int | None) -> None:
        self.endpoints = endpoints
        self.looks = len(endpoints.columns.looks)
        self.is_named = look is not None
        #: Whether there is more to it than one probability against one threshold.
        self.goes_beyond_threshold = self.is_named or len(endpoints.posteriors) > 1
        #: Counted from 0.
        self.look = arguments.whole("look", self.looks if look is None else look) - 1
        self.is_last = self.look == self.looks - 1
        if self.look >= self.looks:
            raise ValueError(
                f"`look` is {look}, but the trial has {self.looks}. Give the `Trial` its `looks`."
            )
        self.planned: Planned | None = None
        if isinstance(threshold, Boundaries):
            self.planned = threshold.planned
            self._check(threshold)
        columns = replace(endpoints.columns, measured=self.planned.information if self.planned else ())
        self.rule = None if threshold is None else Rule.read(columns, threshold)

    def _check(self, boundaries: Boundaries) -> None:
        if len(boundaries.success) > 1 and not self.is_named:
            raise TypeError(
                "`threshold` has a value for each look, and the data do not say which look this is. Give its "
                "number as `look`, counting from 1."
            )
        looks = self.endpoints.looks
        if boundaries.predictive and boundaries.futility and looks.together and not self.planned:
            raise ValueError(
                f"With looks by {looks.by}, `predictive` futility depends on each look's information, which "
                "only a design has measured. Give `threshold=design.threshold`, or the bounds for "
                "futility as posterior probabilities."
            )

    def threshold(self, endpoint: str) -> float | None:
        """For success, if the endpoint has one at this look. It is as it was typed, before its logit."""
        logit = self.bounds(endpoint)[0, self.look] if self.rule else np.nan
        return None if np.isnan(logit) else float(f"{special.expit(logit):.15g}")

    def bounds(self, endpoint: str) -> Array:
        """Logits for success and for futility, by look, with NaN for none."""
        assert self.rule is not None
        return self.rule.bounds[:, :, 0, self.rule.columns.endpoints.index(endpoint)]

    def verdict(self, place: int) -> str:
        """For the comparison at this place, by all the endpoints."""
        assert self.rule is not None
        if self.endpoints.columns.unstopped[self.look, place, 0] < 0:
            return "not yet open"
        logits = [posterior.fits[place].logit for posterior in self.endpoints.posteriors.values()]
        succeeds, is_futile = self.rule.at_look(self.look, np.array(logits))
        if self.is_last:
            return "success" if succeeds else "no success"
        return "stop for success" if succeeds else "stop for futility" if is_futile else "continue"
