"""The diagram of a design with periods."""

from functools import partial
from itertools import cycle, islice

import numpy as np

from .._common.words import capitalized
from ..layouts import MultiPeriod
from .content import Picture
from .figures import COLOURS, legend_above
from .lettering import Axes, key, lettered
from .wording import Wording

CONTROL = "#DDDDDD"
#: With more sequences or periods than this, only some are labelled.
MOST_LABELS = 24


def _draw(layout: MultiPeriod, words: Wording, ax: Axes) -> None:
    from matplotlib.colors import ListedColormap

    arms = words.plan.first.arm_names
    schedule = layout.schedule
    sequences, periods = schedule.shape
    colours = [CONTROL, *islice(cycle(COLOURS[1:]), len(arms) - 1)]
    gap = 2 if max(schedule.shape) <= MOST_LABELS else 0
    ax.pcolormesh(schedule, cmap=ListedColormap(colours), edgecolors="white", lw=gap)
    for arm, colour in zip(arms, colours, strict=True):
        ax.fill([], color=colour, label=key(capitalized(words.names(arm))))
    if np.isnan(schedule).any():
        ax.fill([], "white", edgecolor=CONTROL, label="Not observed")
    counts = enumerate(layout.groups.counts(words.clusters), 1)
    rows = [f"{number} ({count})" for number, count in counts]
    columns = [str(period + 1) for period in range(periods)]
    for axis, labels in (ax.xaxis, columns), (ax.yaxis, rows):
        stride = 1 + len(labels) // MOST_LABELS
        axis.set_ticks(np.arange(0.5, len(labels), stride), labels[::stride])
    ax.set(xlabel="Period", ylabel=f"Sequence ({words.units})", ylim=(sequences, 0), frame_on=False)
    ax.tick_params(length=0)
    legend_above(ax, 3)
    lettered(ax)


def diagram(layout: MultiPeriod, words: Wording) -> Picture:
    caption = f"The schedule, with the number of {words.units} on each sequence."
    return Picture.drawn(caption, partial(_draw, layout, words), min(1.4 + 0.25 * layout.step, 6))
