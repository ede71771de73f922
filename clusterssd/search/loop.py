"""The search: propose a place, evaluate it on fresh draws, and go on until the evaluation holds.

It promises one thing: the rates in a report were simulated at the answer, on draws that had no part in
choosing it or its threshold.
"""

from .._common import warn
from ..curve import Curve
from ..design import Design, design_of
from ..evaluation import ERROR, POWER, Evaluation, Sought
from .axes import Axis
from .proposer import Proposal, Proposer

#: A sound proposal fails its evaluation about one time in eight, by chance.
MOST_EVALUATIONS = 8


def search(axis: Axis, c0: object, c1: object) -> Design:
    """Search from the anchors given, and choose any that are not."""
    for name, value in {"c0": c0, "c1": c1}.items():
        if value is not None:
            axis.place(name, value)
    if c0 is not None and c0 == c1:
        raise ValueError(f"`c0` and `c1` are both {c0}. The anchors must be different {axis.noun}s.")
    first = axis.start(c0)
    second = None if c1 is None else axis.place("c1", c1)
    if c0 is None and second is not None and axis.factor(first, second) < 1 + axis.gap:
        first = axis.beside(second, first)
    proposer = Proposer(axis, first)
    proposals = proposer.proposals(second, chosen=c0 is not None)
    safeguarded = (each for each in proposals if not axis.add_safeguard(each.place))

    for turn, proposal in enumerate(safeguarded, 1):
        place = proposal.place
        evaluation = Evaluation(axis.question, axis.setting(place), proposal.rule, f"evaluation {turn}")
        failure = _failure(evaluation) or proposal.overshoot(evaluation)
        if not failure:
            break
        if turn == MOST_EVALUATIONS:
            warn(f"The search did not settle in {turn} evaluations: at {axis.words(place)} {failure}.")
            break
        axis.add(place, evaluation)
        proposer.move(place, f"At {axis.words(place)} {failure}, so the search went on from there.")

    evaluation.runs.progress.step("the interval")
    evaluation.sought = _sought(axis, proposer.notes, proposal, evaluation)
    return design_of(evaluation)


def _failure(evaluation: Evaluation) -> str:
    """The target that an evaluation misses, of those that a search can mend."""
    if evaluation.question.tunes and ERROR in evaluation.missed:
        return f"the type I error was {evaluation.type_i_error:.4f}, above alpha"
    return f"the power was only {evaluation.power:.3f}" if POWER in evaluation.missed else ""


def _sought(axis: Axis, notes: list[str], proposal: Proposal, evaluation: Evaluation) -> Sought:
    """The record of a finished search. It adds to the `notes`, and warns of what makes the answer unsafe."""
    place = proposal.place
    places = proposal.interval()
    if proposal.direct:
        notes.append("Direct simulation decided.")
    if place == axis.smallest:
        notes.append(f"The smallest possible {axis.noun} is enough.")
        if axis.starts_at_margin or axis.takes_few_values(proposal.anchors[0]):
            warn(f"{notes[-1]} The priors alone may be deciding: check them, and give a `null`.")
    if ERROR in evaluation.missed and not axis.question.tunes:
        notes.append(
            f"At {axis.words(place)} the type I error is {evaluation.type_i_error}, which exceeds `alpha`, "
            f"{axis.question.tuner.alpha:g}. Raise `threshold`, or leave it out to have it tuned."
        )
        warn(notes[-1])
    notes += axis.remarks(place, places)
    low, high = sorted(map(axis.value, places))
    curve = None
    if axis.has_curve and len(set(proposal.anchors)) == 2:
        curve = Curve(*map(axis.alternative, proposal.anchors), claim=proposal.rule.claim)
    return Sought(
        name=axis.unknown,
        lead=axis.lead,
        value=axis.value(place),
        interval=(low, high),
        tuned_at=axis.value(proposal.tuned_at),
        simulated=tuple(map(axis.value, sorted(proposal.simulated))),
        direct=proposal.direct,
        curve=curve,
        notes=tuple(notes),
        powers=proposal.powers,
    )
