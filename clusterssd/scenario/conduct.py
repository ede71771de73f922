"""`Conduct`: how a trial as it is run departs from its protocol."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common import Array, Tagged, arguments
from ..trial import Model, Uptake

#: For all arms, or for each by name.
Share = float | Mapping[str, float]
LOSSES = ("dropout", "cluster_dropout")


@dataclass(frozen=True, repr=False)
class Conduct:
    """Losses, non-adherence and contamination, for a scenario's ``conduct``.

    The scenario's effect is that of getting the treatment. The analysis and the true estimand are by
    intention to treat, and counts and sizes are those recruited. Everything here happens at random,
    whatever a person's outcome would be.

    Parameters
    ----------
    dropout
        The share of people whose outcome is lost. Someone who is measured several times leaves at a random
        period or visit, the first included, and is not replaced. Of a binomial row it is the share of the
        trials, and of a cluster's one row of person-time, the share of that time. For a time to an event,
        people leave at a constant rate, which would take this share in a time of ``follow_up``.
    cluster_dropout
        The share of clusters that are lost, each at a random period if there are several.

        Either may be a dictionary by arm: ``"control"`` and ``"treated"``, or the layout's ``arms``. An arm
        that it leaves out loses no one. Over periods, a cluster or a cohort's member counts as treated if
        it ever is.
    adherence
        The share of the treated arm's people who get the treatment, in the clusters that deliver it. The
        others get the control. A person who is measured several times gets it at all of them or at none.
    cluster_adherence
        The share of treated clusters that deliver the treatment.
    contamination
        The share of people under control who get the treatment. With several arms, each of them gets one
        of the treatments, with equal chances.

    Notes
    -----
    A :class:`Marginal` estimand contrasts the means of the arms as assigned. For a :class:`Coefficient` or a
    hazard ratio, the truth is what the analysis estimates in a trial of very many clusters. A hazard
    ratio then depends on the follow-up and the dropout, since the hazards are no longer proportional. With
    ``cluster_adherence`` and a link other than the identity, that truth is approximate.

    Examples
    --------
    >>> from dataclasses import replace
    >>> as_run = replace(works, conduct=Conduct(dropout=0.15, adherence=0.8, contamination=0.1))
    >>> print(f"{as_run.describe(trial).loc['estimand', 'value']:.2f}")
    0.14
    """

    dropout: Share = 0
    cluster_dropout: Share = 0
    adherence: float = 1
    cluster_adherence: float = 1
    contamination: float = 0

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            if name in LOSSES:
                share = arguments.one_or_named(name, given, partial(arguments.proportion, zero=True))
            else:
                share = arguments.proportion(name, given, zero=True, one=True)
            arguments.settle(self, **{name: share})

    @property
    def departures(self) -> dict[str, Share]:
        """The fields that are not as in a perfect trial."""
        return {name: value for name, value in vars(self).items() if value != getattr(Conduct, name)}

    @property
    def loses(self) -> bool:
        return bool(self.departures.keys() & LOSSES)

    @property
    def dilutes(self) -> bool:
        """Whether the effect by intention to treat differs from that of getting the treatment."""
        return bool(self.departures.keys() - LOSSES)

    def by_arm(self, name: str, model: Model) -> Array:
        """One of the `LOSSES` in each arm, with the control first."""
        given = getattr(self, name)
        arms = model.arm_names
        if not isinstance(given, Mapping):
            return np.full(len(arms), given)
        arguments.keyed(name, given, "arm", arms)
        return np.array([given.get(arm, 0.0) for arm in arms])

    def uptake(self, model: Model) -> Uptake | None:
        """Who gets which arm, unless everyone gets their own."""
        if not self.dilutes:
            return None
        arms = len(model.labels)
        adherence = np.array([[self.adherence], [0]])
        chances = adherence[..., None] * np.eye(arms)
        chances[..., 0] = 1 - adherence
        chances[:, 0] = self.contamination / (arms - 1)
        chances[:, 0, 0] = 1 - self.contamination
        shares = np.array([self.cluster_adherence, 1 - self.cluster_adherence])
        return Uptake(shares, chances, self.by_arm("dropout", model))

    def __repr__(self) -> str:
        return f"Conduct({', '.join(f'{name}={value}' for name, value in self.departures.items())})"

    def digested(self) -> Tagged:
        return "Conduct", {
            "dropout": self.dropout,
            "cluster_dropout": self.cluster_dropout,
            "adherence": self.adherence,
            "cluster_adherence": self.cluster_adherence,
            "contamination": self.contamination,
        }
