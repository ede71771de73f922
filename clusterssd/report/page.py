"""Pages of HTML that stand alone: they need no other file and no network."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from . import saving
from .figures import label


def render(template: str, **values: object) -> str:
    """Fill one of `templates/`. Every value is escaped, so a user's text stays text."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template(template).render(values)


def save_sliders(
    path: str | os.PathLike[str],
    table: pd.DataFrame,
    start: Mapping[str, float],
    target: float,
    *,
    title: str,
    labels: Mapping[str, object],
    assumptions: Mapping[str, str],
) -> Path:
    """A page with a slider for each input, which begins at its `start`, a value in the table."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError(
            'A page with sliders needs Plotly. Run `pip install plotly`, or install the extra "page".'
        ) from error
    inputs = []
    for name, first in start.items():
        values = sorted(table[name].unique().tolist())
        inputs.append(
            {"label": str(labels.get(name, label(name))), "values": values, "start": values.index(first)}
        )
    rows = table[[*start, "power", "low", "high", "reliable"]].astype(float).to_numpy().tolist()
    data = {"inputs": inputs, "rows": rows, "target": target}
    page = render("sliders.html", title=title, data=data, assumptions=assumptions, plotly=get_plotlyjs())
    return saving.write(saving.destination(path, (".html", ".htm")), page.encode())
