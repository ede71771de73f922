"""The axis of `find_cluster_size`, on which power levels off, and the ceiling that it approaches."""

from functools import cached_property

import numpy as np

from .._common import arguments, warn
from ..boundaries import from_z, to_z
from ..curve import Place
from ..design import posterior_sds
from ..estimate import Interval
from ..evaluation import Question
from ..simulation import Setting, Simulation
from .axes import Axis
from .counts import Counts
from .guesses import MOST_PILOTS, normal_guess

#: Repetitions in each of two pilots whose variances are compared.
PAIRED_REPS = 200
# Sizes as multiples of the one that gives half the information.
#: From here, power is nearly level.
LEVEL = 5
#: The ceiling is extrapolated from here.
SIMULATED = 12
#: No answer is sought beyond this.
FARTHEST = 40
#: A run for the ceiling has about this many rows at most, so that the verdict takes seconds.
MOST_ROWS = 5e7
FEWEST_REPS = 2000
#: Beyond this many rows in one trial, the rest of the way is extrapolated.
LARGEST_TRIAL = 2e5


class Sizes(Axis):
    """Mean cluster sizes. The posterior variance is about a + b / size, so information levels off."""

    unknown = "cluster_size"
    noun = "size"
    growth = "clusters grow"
    #: b / a, the size that gives half of all the information that there is. Pilots find it.
    half = np.inf

    def __init__(self, question: Question, clusters: int) -> None:
        super().__init__(question)
        self.clusters = self.plan.check_count("clusters", clusters)
        self.smallest = self.plan.layout.size_limits[0]
        # It refuses a layout that cannot be resized.
        self.setting(self.smallest)
        self.largest = self.with_rows(arguments.MAX_ROWS)

    def with_rows(self, rows: float) -> int:
        """The largest size that the layout allows with so many rows in a trial."""
        layout = self.plan.layout
        size = rows * layout.size / (self.clusters * layout.rows_per_cluster)
        return int(np.clip(size, *layout.size_limits))

    def setting(self, place: int) -> Setting:
        return self.question.setting(self.clusters, place)

    def place(self, name: str, value: object) -> int:
        size = self.question.check_size(name, value)
        self.setting(size).plan.check_count("clusters", self.clusters)
        return size

    def information(self, place: Place) -> Place:
        return place / (1 + place / self.half)

    def with_information(self, information: float) -> float:
        return information / (1 - information / self.half) if information < self.half else np.inf

    def words(self, place: float) -> str:
        return f"a size of {place:g}"

    def start(self, c0: object) -> int:
        guess = self._guess()
        # Beyond this, power is too level for a size to be sought.
        limit = max(FARTHEST * self.half, 4 * self.smallest)
        if guess > max(min(LEVEL * self.half, self.largest), self.smallest):
            self.check_reach()
            guess = min(guess, self.ceiling.size // 2)
            limit = max(FARTHEST * self.ceiling.half, self.ceiling.size)
        first = self.nearest(guess) if c0 is None else self.place("c0", c0)
        self.largest = int(min(self.largest, max(limit, first)))
        return first

    def _guess(self) -> float:
        """Infinite if the power seems out of reach. Its pilots find `half` near the answer."""
        size = self.plan.layout.size
        most = max(self.with_rows(LARGEST_TRIAL), size)
        for _ in range(2 * MOST_PILOTS):
            small = int(max(min(size, most // 4), self.smallest))
            large = min(4 * small, self.largest)
            pilots = self._paired_pilots(small, large)
            self.half = self.half_size(small, large, pilots)
            guess = normal_guess(self, large, pilots[1], self.question.truths)
            level = guess > large >= min(3 * self.half, most - 3)
            if level or small <= max(guess, self.smallest) <= large:
                break
            size = min(guess / 2, large)
        return guess

    def pilots(self, sizes: tuple[int, int], reps: int) -> list[Simulation]:
        return [self.pilot(self.setting(size), reps) for size in sizes]

    def _paired_pilots(self, small: int, large: int) -> list[Simulation]:
        if self.question.truth.values:
            return self.pilots((small, large), PAIRED_REPS)
        refusal = (
            "The scenario's function cannot be resized: {}. It must follow the rows of the frame it is given."
        )
        # A function that fails at the layout's own size fails for another reason.
        self.pilot(self.question.setting(self.clusters), 10)
        try:
            pilots = self.pilots((small, large), PAIRED_REPS)
        except (ValueError, IndexError) as error:
            raise ValueError(refusal.format(f"at another size it fails with {error!r}")) from error
        if len({sum(len(run.dataset(r)) for r in range(5)) for run in pilots}) == 1:
            raise ValueError(refusal.format(f"it returns as many rows at a size of {small} as at {large}"))
        return pilots

    def half_size(self, small: int, large: int, pilots: list[Simulation]) -> float:
        """b / a, for the posterior variance a + b / size that runs through simulations at two sizes."""
        wide, narrow = (np.median(posterior_sds(self.plan, run), axis=1) for run in pilots)
        ratio = max(np.exp(2 * np.log(wide / narrow).mean()), 1.01)
        spare = 1 / small - ratio / large
        return float((ratio - 1) / spare) if spare > 0 else np.inf

    @cached_property
    def ceiling(self) -> "Ceiling":
        return Ceiling(self)

    def check_reach(self) -> None:
        if self.ceiling.power(self.clusters) < self.question.power:
            raise self.refusal()

    def refusal(self, obstacle: str = "") -> ValueError:
        """Whatever the obstacle, the ceiling says more."""
        power = self.question.power
        ceiling = self.ceiling.power(self.clusters)
        fewest = self.ceiling.fewest_clusters()
        remedy = "Far more clusters are needed: see `find_clusters`."
        if np.isfinite(fewest):
            remedy = (
                f"The fewest clusters that could do are {fewest}, for which it levels off at about "
                f"{self.ceiling.power(int(fewest)):.2f}."
            )
        return ValueError(
            f"No cluster {'size' if ceiling < power else 'size within reach'} gives a `power` of {power:g} "
            f"with {self.clusters} clusters: as they grow, power levels off at a ceiling of about "
            f"{ceiling:.2f}. {remedy}"
        )

    def remarks(self, place: int, interval: Interval) -> list[str]:
        notes = []
        if place > max(LEVEL * self.half, self.smallest) or interval[1] > max(2 * place, place + 3):
            notes.append(
                f"The size is ill-determined: at {place}, power is nearly level as clusters grow, so a "
                "small change in the assumptions, or Monte Carlo error, moves it far. Add clusters."
            )
            warn(notes[0])
        if any(model.exposures or model.family.has_trials for model in self.plan.models.values()):
            notes.append("The size counts rows, and each row has its own exposure or number of trials.")
        return notes


class Ceiling:
    """The power that ever larger clusters approach, and the fewest clusters for which that is enough."""

    def __init__(self, axis: Sizes) -> None:
        self.axis = axis
        self.half = axis.half
        most = axis.with_rows(LARGEST_TRIAL)
        # Over several periods the variance falls faster again at large sizes, so `half` is found there.
        for _ in range(MOST_PILOTS):
            self.size = max(axis.up(min(SIMULATED * self.half, most)), 4 * axis.smallest)
            sizes = self.size // 4, self.size
            self.half = axis.half_size(*sizes, axis.pilots(sizes, 4 * PAIRED_REPS))
            if LEVEL * self.half <= self.size or self.size >= most:
                break
        self.largest = axis.with_rows(arguments.MAX_ROWS)
        #: How much further the truth stands from the margin, in posterior SDs, at the largest size.
        self.gain = np.sqrt((1 / self.size + 1 / self.half) / (1 / self.largest + 1 / self.half))
        self._powers: dict[int, float] = {}

    def power(self, clusters: int) -> float:
        if clusters not in self._powers:
            question = self.axis.question
            setting = question.setting(clusters, self.size)
            reps = min(question.runs.reps, max(int(MOST_ROWS / setting.rows), FEWEST_REPS))
            how = setting, "the ceiling of power", "pilot", reps
            run = question.runs.one(*how)
            rule = question.rule_from(question.null_runs(*how) if question.tunes else [run])
            scores = to_z(run.logits)
            shift = (self.gain - 1) * np.median(scores, axis=1, keepdims=True)
            self._powers[clusters] = rule.rate(from_z(scores + shift))
        return self._powers[clusters]

    def fewest_clusters(self) -> float:
        given = self.axis.clusters
        question = self.axis.question

        def reaches(clusters: int) -> bool:
            return clusters > given and self.power(clusters) >= question.power

        counts = Counts(question)
        start = given // counts.step * counts.step
        most = min(16 * start, counts.largest, self.largest * given // self.size)
        return counts.crossing_near(reaches, start, counts.up(start / 10), most)
