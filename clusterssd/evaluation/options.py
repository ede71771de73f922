"""The options that `evaluate` and the searches share, checked before anything is simulated."""

from collections.abc import Sequence

from .._common import arguments, digest
from ..boundaries import Entry, Spending, Threshold, Tuner
from ..scenario import Scenario, warn_if_far_from_priors, with_expected_events
from ..simulation import Executor, Folder, Runs
from ..trial import JointTrial, Plan, Trial
from .question import Question


def _check_tuning(plan: Plan, threshold: object, strict: bool, decimals: object, **for_looks: object) -> None:
    arguments.instance("strict", strict, bool)
    for name, value in {"strict": strict or None, "decimals": decimals, **for_looks}.items():
        if value is None:
            continue
        if threshold is not None:
            raise ValueError(
                f"`{name}` applies to a tuned threshold, but `threshold` fixes it. Leave one out."
            )
        if name in for_looks and not plan.columns.has_looks:
            raise ValueError(
                f"`{name}` needs interim analyses. Give the `Trial` some `looks`, or leave it out."
            )


def prepare(
    trial: Trial | JointTrial,
    alternative: Scenario,
    *,
    null: Scenario | Sequence[Scenario] | None,
    threshold: Threshold | None,
    power: float,
    claim: str,
    alpha: float,
    familywise: bool,
    strict: bool,
    decimals: int | None,
    shape: str | None,
    spending: str | Spending | None,
    futility: Sequence[Entry] | None,
    predictive: bool,
    reps: int,
    seed: arguments.Seed,
    executor: Executor | None,
    store: Folder | None,
    progress: bool,
    **_: object,
) -> Question:
    """From the user's arguments, which `find_clusters` describes. The caller reads any others itself."""
    arguments.instance("trial", trial, Trial, JointTrial)
    arguments.instance("alternative", alternative, Scenario)
    arguments.instance("familywise", familywise, bool)
    plan = with_expected_events(trial.plan, alternative)
    power = arguments.proportion("power", power)
    if null is None and threshold is None:
        raise ValueError("Give a `null` to tune the threshold on, or fix it with `threshold`, such as 0.975.")
    _check_tuning(plan, threshold, strict, decimals, shape=shape, spending=spending, futility=futility)
    runs = Runs(plan, alternative, reps=reps, seed=seed, executor=executor, store=store, progress=progress)
    tuner = Tuner(
        plan.columns, alpha, decimals, shape, spending, futility, predictive, claim, strict, familywise
    )
    nulls = () if null is None else arguments.items("null", null if arguments.is_list(null) else [null])
    for scenario in nulls:
        arguments.instance("null", scenario, Scenario)
    question = Question(plan, alternative, nulls, power, tuner, threshold, runs)
    if runs.store:
        # A null's function that lacks a version is refused here, before any fit.
        digest(nulls, strict=True)
    warn_if_far_from_priors(plan, [alternative, *nulls])
    return question
