"""A design, its figures and its protocol text, on one page."""

from collections.abc import Callable, Mapping, Sequence

from ..estimate import Estimate
from . import figures, protocol, summary
from .content import Block, Heading, Paragraph, Picture, Table
from .document import Report
from .findings import Findings

#: The summary's rows that the protocol's paragraphs do not state more fully.
BRIEF = {"Clusters", "Cluster size", "Effect", "Per arm", "Participants", "Threshold", "Power", "Assurance"}
BRIEF |= {"By arm", "Type I error", "Clusters at the looks", "Notes"}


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
        text = f"With {found.clusters} {units}, the trial needs {unknown} {goal}."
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


def report_of(
    found: Findings,
    fresh: Mapping[str, Estimate],
    units: str,
    plots: Sequence[Callable[["figures.Axes"], object]],
) -> Report:
    """`plots` draw the power and, with looks, the stops."""
    caption = "What the same simulated trials give at other thresholds."
    if found.unknown is not None:
        caption = f"{found.success.capitalize()} against the {found.unknown.noun}."
        caption += " Intervals show Monte Carlo error only."
    captions = [caption, "The chance of stopping at each look, under the alternative."]
    paragraphs = protocol.paragraphs(found, fresh, units, protocol.scenario_texts(found))
    blocks: list[Block] = [
        Table.of_rows("design", {name: text for name, text in summary.rows(found).items() if name in BRIEF}),
        *(_picture(caption, plot, units) for caption, plot in zip(captions, plots, strict=False)),
        Heading("For the protocol"),
        *map(Paragraph, paragraphs),
    ]
    return Report("Sample size report", _headline(found, fresh, units), paragraphs, blocks)
