"""A design's report: what a committee reads first, and what only a programmer needs last."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from ..estimate import Estimate
from ..layouts import MultiPeriod
from . import comparison, figures, model_words, protocol, tables
from .content import Block, Heading, Paragraph, Picture, Table
from .diagram import diagram
from .document import Report
from .findings import Findings

#: What the package cannot know.
REASONS = (
    "Why this difference is worth detecting, and why the margin is acceptable.",
    "Where the control arm's outcome, the clustering and any losses come from, and how uncertain they are.",
    "Why these priors were chosen, and the source of any that is informative.",
)
NO_COMPARISON = (
    "Power at other effects and correlations, bias, coverage, the width of intervals, and the results under "
    "other priors were not simulated for this report."
)


def _picture(caption: str, draw: Callable[["figures.Axes"], object], units: str) -> Picture:
    from matplotlib.text import Text

    def renamed(ax: "figures.Axes") -> None:
        draw(ax)
        for text in ax.findobj(Text):
            words = text.get_text().replace("clusters", units)
            text.set_text(words.replace("Clusters in", f"Number of {units} in"))

    return Picture.drawn(caption, renamed)


def _headline(found: Findings, fresh: Mapping[str, Estimate], units: str) -> str:
    unknown = found.unknown
    success = f"{found.success}{found.claim}"
    if unknown is None:
        text = f"With {found.clusters} {units}, the {success} is {found.power:.3f}"
        text += f", which {found.power_verdict}."
        if found.type_i_error is not None:
            text += f" The {found.error_name} is {found.type_i_error:.4f}, which {found.error_verdict}."
    else:
        goal = f"for {100 * found.target:g}% {success}"
        text = f"With {found.clusters} {units}, the trial {found.verb} {found.answer} {goal}."
        if unknown.name == "clusters":
            text = f"The trial needs {found.clusters} {units} {goal}."
        if found.misses_power:
            text += f" But its {found.success} {found.power_verdict}."
        if found.misses_alpha:
            text += f" But its {found.error_name} {found.error_verdict}."
    for name, rate in fresh.items():
        if found.misses_again(name, rate):
            label = found.success if name == "power" else name
            text += f" A second simulation misses the {label}'s target: see below."
    return text


def _computation(found: Findings, units: str) -> list[Block]:
    failed = found.power.failed + sum(error.failed for error in found.type_i_errors)
    rows = {
        "Data": (
            "Each trial's clusters, allocation, people and outcomes were drawn anew, as the assumptions say"
        ),
        "Posteriors": "; ".join(model_words.METHODS[name] for name in found.engine.split(", ")),
        "Accuracy": "The package's tests compare its engines with NUTS, and its book gives their errors",
        "Repetitions": f"{found.reps:,} under each scenario",
        "Failed fits": f"{failed:,}, which are left out of the rates" if failed else "None",
        "Seed": str(found.seed),
    }
    if "function" in found.engine:
        del rows["Accuracy"]
    if found.notes:
        rows["Notes"] = " ".join(found.notes).replace("`", "")
    return [
        Heading("Computation"),
        *map(Paragraph, protocol.computation_texts(found, units)),
        *tables.priors(found),
        Table.of_rows("computation", rows, "The simulation."),
    ]


def report_of(
    found: Findings,
    fresh: Mapping[str, Estimate],
    compared: pd.DataFrame | None,
    units: str,
    plots: Sequence[Callable[["figures.Axes"], object]],
) -> Report:
    """`plots` draw the power and, with looks, the stops."""
    caption = "What the same simulated trials give at other thresholds."
    if found.unknown is not None:
        caption = f"{found.success.capitalize()} against the {found.unknown.noun}."
        caption += " Intervals show Monte Carlo error only."
    layout = found.plan.layout
    paragraphs = protocol.paragraphs(found, fresh, units, protocol.scenario_texts(found))
    blocks: list[Block] = [
        tables.design(found, units),
        tables.assumptions(found),
        _picture(caption, plots[0], units),
        *([diagram(layout, found.clusters, units)] if isinstance(layout, MultiPeriod) else []),
        Heading("For the protocol"),
        *map(Paragraph, paragraphs),
        Heading("How the design behaves"),
    ]
    for plot in plots[1:]:
        blocks.append(tables.looks(found, units))
        blocks.append(_picture("The chance of stopping at each look, under the alternative.", plot, units))
    blocks += [Paragraph(NO_COMPARISON)] if compared is None else comparison.blocks(compared, found, units)
    blocks += tables.prior_sizes(found, units)
    blocks += [Heading("Reasons, for the authors to give"), *(Paragraph(text, "blank") for text in REASONS)]
    blocks += _computation(found, units)
    return Report("Sample size report", _headline(found, fresh, units), paragraphs, blocks)
