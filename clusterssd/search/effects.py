"""The axis of `find_effect`."""

import numpy as np

from .._common import arguments
from ..evaluation import Question, depths_in_h1
from ..scenario import furthest, moved
from ..simulation import Setting
from .axes import Axis
from .guesses import MOST_PILOTS, SETTLED, normal_guess

#: The places between the margin and a guess at the answer, so that a step is 0.1% of its distance.
RESOLUTION = 500
#: No effect is sought beyond this multiple of the guess's distance.
FARTHEST = 20


class Effects(Axis):
    """Effects, by their squared distance from the margin, which is what information grows with."""

    unknown = "effect"
    noun = "effect"
    growth = "the effect grows"
    moves_nulls = False
    smallest = 1
    starts_at_margin = True

    def __init__(self, question: Question, clusters: int) -> None:
        super().__init__(question)
        self.clusters = self.plan.check_count("clusters", clusters)
        if not question.truth.values:
            raise ValueError(
                "The effect of a scenario from a function cannot be moved, since it is inside the function. "
                "Use `Scenario.from_means` or a scenario of parameters, or call `evaluate` for each effect."
            )
        #: For each comparison inside H1 that can succeed, the margin that it is nearer to.
        self.margins: list[float | None] = []
        #: The greatest multiple of the given distance that all of them can reach.
        self.reach = np.inf
        medians = np.median(question.truths, axis=0)
        # One that only rounding error puts inside H1 stays on its margin, so it cannot lead.
        can_lead = question.claimed & (depths_in_h1(self.plan, medians[None])[0] > 0)
        leads = []
        for index, estimand in enumerate(self.plan.estimands):
            given = medians[index]
            if not question.needed[index] or estimand.hypothesis.depth(given) <= 0:
                self.margins.append(None)
                continue
            ends = estimand.hypothesis.margins
            margin = min(ends, key=lambda end: abs(end - given))
            distance = given - margin
            limit = furthest(question.truth, index, distance)
            best = np.mean(ends) if len(ends) == 2 else margin + 0.99 * (limit - margin)
            self.reach = min(self.reach, (best - margin) / distance)
            self.margins.append(margin)
            if can_lead[index]:
                leads.append((index, margin, distance))
        if not leads:
            raise ValueError(
                "The design prior's median is outside H1, so there is no line from the margin to move the "
                "effect along. Centre it inside H1."
            )
        #: The first comparison of the claim that moves, whose effect is sought; its margin; and the given
        #: effect's distance from that.
        self.lead, self.margin, self.distance = leads[0]
        self._centre(1)

    def _centre(self, multiple: float) -> None:
        #: The multiple at the place `RESOLUTION`.
        self.unit = min(multiple, self.reach)
        self.largest = int(RESOLUTION * min(self.reach / self.unit, FARTHEST) ** 2 + 1e-6)

    def multiple(self, place: float) -> float:
        return float(self.unit * np.sqrt(max(place, 0) / RESOLUTION))

    def setting(self, place: float) -> Setting:
        scenario = moved(self.plan, self.question.alternative, self.margins, self.multiple(place))
        return Setting(self.plan, self.clusters, scenario)

    def start(self, c0: object) -> int:
        """Centre the axis on a guess. The posterior's width may depend on the effect, so it is made again."""
        for _ in range(MOST_PILOTS):
            setting = self.setting(RESOLUTION)
            guess = self.nearest(
                normal_guess(self, RESOLUTION, self.pilot(setting), setting.truth.by_comparison)
            )
            self._centre(self.multiple(guess))
            if self.factor(guess, RESOLUTION) <= SETTLED:
                break
        return RESOLUTION if c0 is None else self.place("c0", c0)

    def value(self, place: float) -> float:
        weights = [each.weights for each in self.plan.first.planned]
        if np.linalg.matrix_rank(weights) < len(weights) and np.isfinite(place):
            # Comparisons that follow from one another cannot always all keep to their lines.
            return float(np.median(self.setting(place).truth.by_comparison[:, self.lead]))
        return self._on_line(self.multiple(place))

    def _on_line(self, multiple: float) -> float:
        return float(self.margin + multiple * self.distance)

    def place(self, name: str, value: object) -> int:
        multiple = (arguments.number(name, value) - self.margin) / self.distance
        if not 0 < multiple <= self.reach:
            raise ValueError(
                f"`{name}` must be an effect between the margin, {self.margin:g}, and "
                f"{self._on_line(self.reach):.4g}, not {value}."
            )
        return self.nearest(RESOLUTION * (multiple / self.unit) ** 2)

    def words(self, place: float) -> str:
        return f"an effect of {self.value(place):.4g}"
