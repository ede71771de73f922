"""What a search moves along: the count, the cluster size or the effect. Its places are whole numbers."""

from abc import ABC, abstractmethod

import numpy as np

from ..boundaries import Rule
from ..curve import Scale
from ..estimate import Interval
from ..evaluation import Evaluation, Question
from ..simulation import Setting, Simulation

#: The second anchor's information is at least this share away from the first's, at 10,000 repetitions.
LEAST_GAP = 0.1
#: It is at most this multiple of the first.
LONGEST_JUMP = 4
PILOT_REPS = 40


class Axis(Scale, ABC):
    """It keeps the simulations from which a search chooses, so that none is made twice."""

    #: The name of the `Design` attribute that is sought.
    unknown = ""
    #: Whether the nulls' trials differ from place to place.
    moves_nulls = True
    #: Whether the user can see its lines, as a `Curve`.
    has_curve = False
    #: Whether the truth at its smallest place is all but on the margin, where data cannot give power.
    starts_at_margin = False
    #: Among the plan's estimands, the one whose effect is sought, if any is.
    lead = 0

    def __init__(self, question: Question) -> None:
        self.question = question
        self.plan = question.plan
        #: Fewer repetitions give a noisier slope, which a wider gap between the anchors makes up for.
        self.gap = np.clip(LEAST_GAP * np.sqrt(10_000 / question.runs.reps), LEAST_GAP, 0.25)
        self.alternatives: dict[int, Simulation] = {}
        self._nulls: dict[int, list[Simulation]] = {}
        #: Under `strict`, further runs of the nulls at each place that was proposed.
        self.safeguards: dict[int, list[Simulation]] = {}

    @abstractmethod
    def setting(self, place: int) -> Setting:
        """The trial under the alternative."""

    @abstractmethod
    def place(self, name: str, value: object) -> int:
        """Check an anchor that the user gave."""

    @abstractmethod
    def start(self, c0: object) -> int:
        """The first place: `c0`, or a guess. Pilots may shape the axis here, and then it stays as it is."""

    def pilot(self, setting: Setting, reps: int = PILOT_REPS) -> Simulation:
        """A small run, and a fifth of that where each fit takes seconds."""
        runs = self.question.runs
        return runs.one(setting, "a pilot", "pilot", reps // 5 if runs.uses_nuts else reps)

    def value(self, place: float) -> float:
        return place

    def with_information(self, information: float) -> float:
        return information

    def doubt_of_theory(self, place: float) -> str:
        """Why lines cannot be trusted at a place, whatever its runs look like."""
        return ""

    def check_reach(self) -> None:
        """Refuse to go further up, if there is a cheaper way to show that no place will do."""

    def refusal(self, obstacle: str) -> ValueError:
        """The error when no place reaches the power."""
        return ValueError(obstacle)

    def remarks(self, place: int, interval: Interval) -> list[str]:
        """Notes on an answer. Those that make it unsafe are also given as warnings."""
        if np.isinf(interval[1]):
            self.warn_of_unbounded(interval)
        return []

    def factor(self, one: float, other: float) -> float:
        """How far apart two places are: the larger information over the smaller."""
        less, more = sorted((self.information(one), self.information(other)))
        return more / less

    def up(self, place: float) -> int:
        return int(np.ceil(min(place, 1e12) / self.step - 1e-9)) * self.step

    def nearest(self, place: float) -> int:
        return int(np.clip(self.up(max(place, 0)), self.smallest, self.largest))

    def beside(self, anchor: int, wanted: float) -> int:
        """A place near `wanted` that is neither too close to `anchor` nor too far."""
        information = self.information(anchor)
        above = self.up(self.with_information(information * (1 + self.gap)))
        below = int(self.with_information(information * (1 - self.gap)) / self.step + 1e-9) * self.step
        place = self.nearest(np.clip(wanted, anchor / LONGEST_JUMP, anchor * LONGEST_JUMP))
        if (wanted > anchor and above <= self.largest) or below < self.smallest:
            return max(place, min(above, self.largest))
        return min(place, below)

    def alternative(self, place: int) -> Simulation:
        if place not in self.alternatives:
            self.alternatives[place] = self.question.runs.one(self.setting(place), "the alternative")
        return self.alternatives[place]

    def _key(self, place: int) -> int:
        return place if self.moves_nulls else 0

    def nulls(self, place: int) -> list[Simulation]:
        key = self._key(place)
        if key not in self._nulls:
            self._nulls[key] = self.question.null_runs(self.setting(place), "the null")
        return self._nulls[key]

    def rule(self, place: int, alpha: float | None = None) -> Rule:
        """From the runs at this place alone."""
        if not self.question.tunes:
            return self.question.rule(self.alternative(place).columns)
        return self.question.rule_from(self.nulls(place) + self.safeguards.get(place, []), alpha)

    def add_safeguard(self, place: int) -> bool:
        """Whether `strict` needed the nulls to be simulated at a proposed place.

        A threshold from another place promises nothing here. Nor does one that led the search here, since
        the lenient ones are the likeliest to.
        """
        if not self.question.tuner.strict or not self.moves_nulls or place in self.safeguards:
            return False
        self.safeguards[place] = self.question.null_runs(self.setting(place), "the null", "strict")
        return True

    def add(self, place: int, evaluation: Evaluation) -> None:
        """An evaluation that did not end the search becomes the run at its place."""
        self.alternatives[place] = evaluation.alternative
        self._nulls[self._key(place)] = evaluation.nulls

    def takes_few_values(self, place: int) -> bool:
        """Whether the run there has too few events for its rates to change smoothly."""
        return self.question.discrete and self.alternative(place).lumpy
