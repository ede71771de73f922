"""A design's report: what a committee reads first, and what only a programmer needs last."""

from functools import partial

import pandas as pd

from .._common.words import joined
from ..layouts import MultiPeriod
from . import comparison, figures, model_words, protocol, tables
from .answer import answer_of
from .content import Block, Heading, Paragraph, Picture, Table, blank, section
from .document import Report
from .effect_words import Effect
from .sections import read_sections, under_headings
from .summary import design_rows
from .wording import Wording

#: What the package cannot know.
REASONS = {
    "Effect": "Why this effect is worth detecting.",
    "Assumptions": (
        "Where the control arm's outcome, the clustering and any losses come from, and how sure they are."
    ),
    "Priors": "Why these priors were chosen, and the source of any that is informative.",
}
NO_COMPARISON = (
    "Power at other effects and correlations, bias, coverage, the width of intervals, and the results under "
    "other priors were not simulated for this report."
)


def _headline(words: Wording) -> str:
    found = words.found
    rates = words.judged(found.missed if found.sought else found.goals) | words.missed_again
    draft = protocol.draft_text(words) and "This is a draft."
    return joined(protocol.finding(words), protocol.sentences(rates), draft)


def _computation(words: Wording) -> list[Block]:
    found = words.found
    failed = found.power.failed + sum(error.failed for error in found.type_i_errors)
    rows = {
        "Data": (
            "Each trial's clusters, allocation, people and outcomes were drawn anew, as the assumptions say"
        ),
        "Posteriors": "; ".join(model_words.METHODS[name] for name in found.engine.split(", ")),
        "Repetitions": f"{found.runs.reps:,} under each scenario",
        "Failed fits": f"{failed:,}, which are left out of the rates" if failed else "None",
        "Seed": str(found.runs.seed),
    }
    if "function" not in found.engine:
        rows["Accuracy"] = (
            "The package's tests compare its engines with NUTS, and its book gives their errors"
        )
    if found.notes:
        rows["Notes"] = joined(*found.notes).replace("`", "")
    blocks = section("Computation", protocol.computation_texts(words), "verbatim")
    for name, model in words.plan.models.items():
        # An engine's function has its priors inside it.
        if not model.has_own_engine:
            table = f"priors for {name}" if words.plan.joint else "priors"
            frame = model_words.priors(model, words.names).rename(model_words.as_heading)
            blocks.append(Table(table, frame, f"The {table}.", verbatim=True))
    return [*blocks, Table.of_rows("computation", rows, "The simulation.")]


def _prompts(words: Wording) -> dict[str, str]:
    prompts = dict(REASONS)
    if any(Effect(model, words.names).claim != "superiority" for model in words.plan.models.values()):
        prompts["Effect"] = "Why this effect is expected, and why the margin is acceptable."
    if "function" in words.found.engine:
        prompts["Priors"] = "What the authors' function computes, with which priors, and why."
    return prompts


def _power(words: Wording) -> Picture:
    caption = "What the same simulated trials give at other thresholds."
    if sought := words.found.sought:
        caption = (
            f"The {words.success} against the {answer_of(words, sought).noun}. Intervals show Monte Carlo "
            "error only, and take the threshold as given."
        )
    return Picture.drawn(caption, partial(figures.power, words))


def report_of(words: Wording, compared: pd.DataFrame | None, title: str | None, sections: object) -> Report:
    own = read_sections(sections)
    scenarios = [f"In the {name} scenario, {text}" for name, text in protocol.scenario_texts(words).items()]
    paragraphs = protocol.paragraphs(words, scenarios)
    blocks: list[Block] = [
        Table.of_rows("design", design_rows(words), "The design. Intervals show Monte Carlo error only."),
        tables.assumptions(words),
        _power(words),
    ]
    layout = words.plan.layout
    if isinstance(layout, MultiPeriod):
        caption = f"The schedule, with the number of {words.units} on each sequence."
        height = min(1.4 + 0.25 * layout.step, 6)
        blocks.append(Picture.drawn(caption, partial(figures.diagram, layout, words), height))
    blocks += [*section("For the protocol", paragraphs), Heading("How the design behaves")]
    if words.has_looks:
        caption = "The chance of stopping at each look, under the alternative."
        stopping = Picture.drawn(caption, partial(figures.stopping, words))
        blocks += [tables.looks(words), tables.stops(words), stopping]
    blocks += [Paragraph(NO_COMPARISON)] if compared is None else comparison.blocks(compared, words)
    blocks += [*tables.prior_sizes(words), Heading("Reasons for these choices")]
    for heading, prompt in _prompts(words).items():
        blocks += own.pop(heading, [blank(prompt)])
    blocks += under_headings(own) + _computation(words)
    return Report.dated("Sample size report", title, _headline(words), paragraphs, blocks)
