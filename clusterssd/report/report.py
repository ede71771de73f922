"""A design, its figures, its confirmation and its protocol text, on one page."""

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


def report_of(
    found: Findings,
    fresh: Mapping[str, Estimate],
    units: str,
    plots: Sequence[Callable[["figures.Axes"], object]],
) -> Report:
    """`plots` draw the power and, with looks, the stops."""
    unknown, goal = found.unknown, f"for {100 * found.target:g}% {found.success}{found.claim}"
    headline = f"With {found.clusters} {units}, the trial needs {unknown} {goal}."
    if unknown.name == "clusters":
        headline = f"The trial needs {found.clusters} {units} {goal}."
    checks = {}
    for name, rate in fresh.items():
        label, limit = (
            (found.success, f"a target of {found.target:g}")
            if name == "power"
            else (name, f"a limit of {found.alpha:g}")
        )
        missed = found.misses(name, rate)
        checks[label[0].upper() + label[1:]] = f"{rate}, for {limit}" + (": MISSED" if missed else "")
        headline += f" But a fresh simulation misses the {label}'s target: see below." if missed else ""
    captions = [
        f"{found.success.capitalize()} against the {unknown.noun}. Intervals show Monte Carlo error only.",
        "The chance of stopping at each look, under the alternative.",
    ]
    paragraphs = protocol.paragraphs(found, fresh, units, protocol.scenario_texts(found))
    blocks: list[Block] = [
        Table.of_rows("design", {name: text for name, text in summary.rows(found).items() if name in BRIEF}),
        *(_picture(caption, plot, units) for caption, plot in zip(captions, plots, strict=False)),
        Heading("Confirmation"),
        Paragraph("The trial was simulated afresh at the answer, which needs no theory."),
        Table.of_rows("confirmation", checks),
        Heading("For the protocol"),
        *map(Paragraph, paragraphs),
    ]
    return Report("Sample size report", headline, paragraphs, blocks)
