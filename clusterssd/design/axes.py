"""What a search moves along: the count, the cluster size or the effect. Its places are whole numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import Array, arguments
from ..boundaries import Rule
from ..curve import Place, Scale, Target
from ..scenario import FromFunction, Scenario, attainable, moved
from ..simulation import Runner, Simulation
from ..trial import Plan
from .question import Question

#: The second anchor's information is at least this share away from the first's, and at most this multiple.
LEAST_GAP, LONGEST_JUMP = 0.1, 4


class Setting(NamedTuple):
    """A trial and its truth. `size` is None where the layout is as the user gave it."""

    clusters: int
    size: int | None
    scenario: Scenario


class Runs:
    """A search's simulations. None is made twice."""

    def __init__(self, runner: Runner, question: Question) -> None:
        self.reps, self.nulls = runner.reps, [null.scenario for null in question.nulls]
        self.runners: dict[int | None, Runner] = {None: runner}
        self.made: dict[tuple[Setting, str, int | None], Simulation] = {}

    def runner(self, size: int | None = None) -> Runner:
        if size not in self.runners and size is not None:
            given = self.runners[None]
            self.runners[size] = given.with_plan(given.plan.resized(size))
        return self.runners[size]

    def together(
        self, settings: list[Setting], stream: str, pilot: int | None, step: str
    ) -> list[Simulation]:
        pending = []
        for clusters, size, scenario in settings:
            # A seed's streams do not depend on the layout, but the bootstrap takes anchors to be independent.
            own = stream if size is None else f"{stream} size {size}"
            pending.append(self.runner(size).prepare(scenario, clusters, own, pilot))
        runs = self.runner(settings[0].size).complete(pending, step)
        for run in runs:
            if not run.logits.fitted:
                cause = run.table["status"].iloc[0]
                raise RuntimeError(f"Every fit of a pilot run failed, from repetition 0: {cause}.")
        return runs

    def fresh(self, setting: Setting, stream: str = "", pilot: int | None = None) -> Simulation:
        step = "a pilot" if pilot else "the null" if setting.scenario in self.nulls else "the alternative"
        step += "" if setting.size is None else f" of size {setting.size}"
        return self.together([setting], stream, pilot, f"{step} at {setting.clusters} clusters")[0]

    def __call__(self, setting: Setting, pilot: int | None = None) -> Simulation:
        key = setting, "pilot" if pilot else "", pilot
        if key not in self.made:
            self.made[key] = self.fresh(*key)
        return self.made[key]

    def pilot_reps(self, usual: int) -> int:
        return usual // 5 if "bambi" in self.runner().engine else usual


class Axis(Scale, ABC):
    #: The name of the `Design` attribute that is sought.
    unknown: str
    step, smallest, largest = 1, 1, 1

    def __init__(self, question: Question, reps: int) -> None:
        self.question = question
        # Fewer repetitions give a noisier slope, which a wider gap makes up for.
        self.gap = float(np.clip(LEAST_GAP * np.sqrt(10_000 / reps), LEAST_GAP, 0.25))

    @abstractmethod
    def setting(self, place: int) -> Setting:
        """The trial under the alternative."""

    @abstractmethod
    def place(self, name: str, value: object) -> int:
        """Check an anchor that the user gave."""

    def value(self, place: float) -> float:
        return place

    def with_information(self, information: float) -> float:
        return information

    def target(self, rule: Callable[[int], Rule], power: float | None = None) -> Target:
        return Target(power or self.question.power, rule, self.step, self.smallest, self.largest)

    def nulls(self, place: int) -> list[Setting]:
        return [self.setting(place)._replace(scenario=null.scenario) for null in self.question.nulls]

    def up(self, place: float) -> int:
        return int(np.ceil(min(place, 1e12) / self.step - 1e-9)) * self.step

    def nearest(self, place: float) -> int:
        return int(np.clip(self.up(max(place, 0)), self.smallest, self.largest))

    def beside(self, anchor: int, wanted: float) -> int:
        """A place near `wanted` that is neither too close to `anchor` nor too far."""
        more, less = (
            self.with_information(self.information(anchor) * (1 + g)) for g in (self.gap, -self.gap)
        )
        above, below = self.up(more), int(less / self.step + 1e-9) * self.step
        place = self.nearest(np.clip(wanted, anchor / LONGEST_JUMP, anchor * LONGEST_JUMP))
        if (wanted > anchor and above <= self.largest) or below < self.smallest:
            return max(place, min(above, max(self.largest, anchor + self.step)))
        return min(place, below)


class Counts(Axis):
    """The counts that a trial's layout can allocate."""

    unknown = "clusters"

    def __init__(self, question: Question, reps: int) -> None:
        super().__init__(question, reps)
        plan = question.plan
        self.step = plan.layout.step
        arms = plan.layout.named_arms
        least = arms.least_clusters(2) if arms else plan.layout.least_clusters
        # At least two clusters an arm, and two more at each look.
        self.smallest = self.up(max(4, 2 / min(np.diff([0, *plan.looks])), least))
        most = min(arguments.MAX_CLUSTERS, arguments.MAX_ROWS / plan.layout.rows_per_cluster)
        self.largest = int(most // self.step * self.step)

    def setting(self, place: int) -> Setting:
        return Setting(place, None, self.question.alternative)

    def place(self, name: str, value: object) -> int:
        return self.question.plan.check_count(name, value)


def check_size(plan: Plan, name: str, value: object) -> int:
    least, most = plan.layout.size_limits
    return arguments.whole(name, value, least=least, most=most)


class Sizes(Axis):
    """Mean cluster sizes. The posterior variance is about a + b / size, so information levels off."""

    unknown, noun, growth = "cluster_size", "size", "clusters grow"
    #: b / a, the size that gives half of all the information that there is. Pilots find it.
    half = np.inf

    def __init__(self, question: Question, reps: int, clusters: int) -> None:
        super().__init__(question, reps)
        layout = question.plan.layout
        self.clusters, (self.smallest, most) = clusters, layout.size_limits
        question.plan.resized(self.smallest)
        self.largest = int(min(most, arguments.MAX_ROWS * layout.size / (clusters * layout.rows_per_cluster)))

    def setting(self, place: int) -> Setting:
        return Setting(self.clusters, place, self.question.alternative)

    def place(self, name: str, value: object) -> int:
        return check_size(self.question.plan, name, value)

    def information(self, place: Place) -> Place:
        return place / (1 + place / self.half)

    def with_information(self, information: float) -> float:
        return information / (1 - information / self.half) if information < self.half else np.inf

    def words(self, place: float) -> str:
        return f"a size of {place:g}"


class Effects(Axis):
    """Effects, by their squared distance from the margin, which is what information grows with."""

    unknown, noun, growth = "effect", "effect", "the effect grows"
    #: The places between the margin and a guess at the answer, so that a step is 0.1% of its distance.
    RESOLUTION = 500

    def __init__(self, question: Question, reps: int, clusters: int) -> None:
        super().__init__(question, reps)
        if isinstance(question.alternative, FromFunction):
            raise ValueError(
                "The effect of a scenario from a function cannot be moved, since it is inside the function. "
                "Use `Scenario.from_means` or a scenario of parameters, or call `simulate` for each effect."
            )
        self.clusters, self.given = clusters, np.median(question.truths, axis=0)
        #: For each comparison inside H1 that can succeed, the margin that it is nearer to.
        self.margins: list[float | None] = []
        #: The greatest multiple of the given distance that all of them can reach.
        self.reach = np.inf
        draws = question.alternative.typical(question.plan)
        for index, model in enumerate(question.plan.comparisons):
            given, margins = self.given[index], model.hypothesis.margins
            margin = min(margins, key=lambda end: abs(end - given))
            moves = question.needed[index] and model.hypothesis.depth(given) > 0
            self.margins.append(margin if moves else None)
            if moves:
                ends = attainable(model, draws[index % len(draws)][:200], question.alternative.conduct)
                end = np.median(ends[int(given > margin)])
                end = np.mean(margins) if len(margins) == 2 else margin + 0.99 * (end - margin)
                self.reach = min(self.reach, float((end - margin) / (given - margin)))
        self.centre(1.0)

    def centre(self, multiple: float) -> None:
        """Put the place `RESOLUTION` at this multiple of the given distance from the margin."""
        self.unit = min(multiple, self.reach)
        self.largest = int(self.RESOLUTION * min(self.reach / self.unit, 20) ** 2 + 1e-6)
        self.scenarios: dict[int, Scenario] = {}

    def multiple(self, place: float) -> float:
        return float(self.unit * np.sqrt(max(place, 0) / self.RESOLUTION))

    def setting(self, place: int) -> Setting:
        if place not in self.scenarios:
            question = self.question
            self.scenarios[place] = moved(
                question.plan, question.alternative, self.margins, self.multiple(place)
            )
        return Setting(self.clusters, None, self.scenarios[place])

    @property
    def line(self) -> Array:
        """The margin and the given effect, for the first comparison of the claim that moves."""
        rows = zip(self.margins, self.given, self.question.claimed, strict=True)
        return next(
            np.array([margin, given]) for margin, given, claimed in rows if claimed and margin is not None
        )

    def value(self, place: float) -> float:
        margin, given = self.line
        return float(margin + self.multiple(place) * (given - margin))

    def place(self, name: str, value: object) -> int:
        margin, given = self.line
        multiple = (arguments.number(name, value) - margin) / (given - margin)
        if not 0 < multiple <= self.reach:
            raise ValueError(
                f"`{name}` must be an effect between the margin, {margin:g}, and "
                f"{margin + self.reach * (given - margin):.4g}, not {value}."
            )
        return self.nearest(self.RESOLUTION * (multiple / self.unit) ** 2)

    def words(self, place: float) -> str:
        return f"an effect of {self.value(place):.4g}"
