"""`Surface`, the user's view of power over several inputs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .._common import arguments, warn
from ..estimate import Z95
from ..evaluation import NOTICEABLE, Evaluation
from ..report import Wording, figures, page, summary
from ..simulation import Setting
from .surface_errors import ERRORS

#: A point is reliable if its interval reaches no further than this from its power.
TOLERANCE = 0.03
RESULTS = ["power", "low", "high", "reliable", *ERRORS]


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Power at every combination of some inputs, from :meth:`Design.explore`. It displays as its table.

    Attributes
    ----------
    table
        A row for each combination, with a column for each input, the ``power``, and its 95% interval from
        ``low`` to ``high``. That covers the pilots' error and the lines' own. ``reliable`` is false where it
        reaches over 0.03 from the power, or where fits failed: simulate such a point before you use it.
        If the design has a null, ``type_i_error`` has an interval of its own, from ``type_i_error_low`` to
        ``type_i_error_high``. It is pooled from small pilots, so it shows a trend and does not prove control.
    target
        The design's target for power.
    """

    table: pd.DataFrame
    target: float
    _settings: list[Setting] = field(kw_only=True)
    #: The design's own.
    _evaluation: Evaluation = field(kw_only=True)

    @property
    def _inputs(self) -> list[str]:
        return [name for name in self.table if name not in RESULTS]

    def _start(self, name: str) -> float:
        """The listed value that is nearest to the design's own or, failing that, to the middle."""
        plan, clusters, scenario, size = self._evaluation.setting
        own = {"clusters": clusters, "cluster_size": size or plan.layout.size}
        scenario = getattr(scenario, "base", scenario)
        value = own.get(name, scenario.parameters.get(name, getattr(scenario, name, None)))
        values = self.table[name]
        return values[
            (values - (value if isinstance(value, int | float) else values.median())).abs().idxmin()
        ]

    def confirm(self, points: int = 3) -> pd.DataFrame:
        """Simulate a few points in full, and warn if one is off by more than its interval allows.

        Parameters
        ----------
        points
            How many. They are spread over the surface, with those of a power from 0.5 to 0.95 first.

        Returns
        -------
        pandas.DataFrame
            Their rows of the table, with the fresh rate, ``simulated``, and its ``se``.
        """
        count = min(arguments.whole("points", points), len(self.table))
        ranks = self.table[self._inputs].rank(pct=True).to_numpy()
        gaps = ((ranks - 0.5) ** 2).sum(axis=1)
        preference = np.where(self.table["power"].between(0.5, 0.95), 1, 1e-6)
        chosen: list[int] = []
        for _ in range(count):
            chosen.append(int(np.argmax(gaps * preference)))
            gaps = cdist(ranks[chosen], ranks, "sqeuclidean").min(axis=0)
        runs = self._evaluation.runs
        rule = self._evaluation.rule
        with runs.search():
            rates = [runs.one(self._settings[row], "a point", "confirm").power(rule) for row in chosen]
        table = self.table.iloc[chosen].assign(simulated=[r.value for r in rates], se=[r.se for r in rates])
        error = np.hypot((table["high"] - table["low"]) / (2 * Z95), table["se"])
        off = table[(table["simulated"] - table["power"]).abs() > np.maximum(NOTICEABLE * error, TOLERANCE)]
        for row in off.to_dict("records"):
            point = ", ".join(f"{name} = {row[name]:g}" for name in self._inputs)
            warn(
                f"At {point} the simulated power is {row['simulated']:.3f}, but the surface has "
                f"{row['power']:.3f}. Explore from a design that is nearer to that point."
            )
        return table

    def plot(
        self,
        ax: "figures.Axes | None" = None,
        *,
        x: str | None = None,
        by: str | None = None,
        at: Mapping[str, float] | None = None,
        contours: bool = False,
    ) -> figures.Axes:
        """Draw power curves or contours, with the target marked. Returns the axes.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on.
        x, by
            The input along the horizontal axis, and the one with a curve for each value or, in contours,
            along the vertical axis. By default they are the first two that vary.
        at
            Values of the other inputs. By default they are those nearest to the design's own.
        contours
            Whether to draw contours instead of curves.
        """
        fixed = arguments.keyed("at", at, "input", self._inputs)
        free = [name for name in self._inputs if name not in fixed]
        named = [
            arguments.choice(key, name, free) for key, name in (("x", x), ("by", by)) if name is not None
        ]
        spare = [name for name in free if name not in named and self.table[name].nunique() > 1]
        x = x or (spare.pop(0) if spare else self._inputs[0])
        shown = list(dict.fromkeys([x, *([by] if by else spare[:1])]))
        fixed |= {name: self._start(name) for name in free if name not in shown}
        table = self.table
        for name, value in fixed.items():
            if (table := table[np.isclose(table[name], arguments.number(name, value), atol=0)]).empty:
                raise ValueError(
                    f"`at` gives {name!r} as {value:g}, not one of {self.table[name].unique().tolist()}."
                )
        if contours and (len(shown) < 2 or table[shown].nunique().min() < 2):
            raise ValueError("Contours need two inputs that vary. Explore another, or draw curves.")
        ax = figures.plain_axes(ax)
        draw = figures.surface_contours if contours else figures.surface_curves
        draw(table, shown, self.target, ax)
        title = ", ".join(f"{figures.label(name)} {value:g}" for name, value in fixed.items())
        ax.set_title(title, fontsize="medium")
        return figures.lettered(ax)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        title: str = "The power of the trial",
        labels: Mapping[str, str] | None = None,
    ) -> Path:
        """Write one HTML page with a slider for each input. It needs no network. Returns its path.

        This needs Plotly, which comes with the extras ``page`` and ``notebook``.

        Parameters
        ----------
        path
            The file, ending in ``.html``.
        title, labels
            The page's heading, and your own words for the inputs, by name.
        """
        words = arguments.keyed("labels", labels, "input", self._inputs)
        start = {name: self._start(name) for name in self._inputs}
        assumptions = summary.rows(Wording(self._evaluation))
        return page.save_sliders(
            path, self.table, start, self.target, title=str(title), labels=words, assumptions=assumptions
        )

    def __repr__(self) -> str:
        return repr(self.table.round(3))

    def _repr_html_(self) -> str:
        return self.table.to_html(
            index=False, max_rows=40, float_format="{:.3g}".format, classes="mathjax_ignore"
        )
