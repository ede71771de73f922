"""From a user's `units`, `labels` and `time_unit` to the `Names` by which a report speaks."""

from collections.abc import Mapping

from .._common import Names, arguments
from ..layouts import CLUSTER_SIZE, TIME_ON_TREATMENT
from ..trial import PIECE, Model

#: For the columns that the package makes.
USUAL = {
    CLUSTER_SIZE: "cluster size",
    TIME_ON_TREATMENT: "time on treatment",
    PIECE: "the follow-up interval",
}


def text_of(name: str, value: object) -> str:
    arguments.instance(name, value, str)
    if not str(value).strip():
        raise ValueError(f"`{name}` is blank. Give it some words, or leave it out.")
    return str(value)


def read_names(
    models: Mapping[str, Model], units: str = "clusters", labels: object = None, time_unit: str | None = None
) -> Names:
    """`models` are by endpoint."""
    first = next(iter(models.values()))
    parts = [*first.arm_names, *(each.name for each in first.stated), *models, first.cluster]
    for model in models.values():
        parts += [*model.outcome.columns, *model.layout_columns]
    given = arguments.keyed("labels", labels, "column, arm or endpoint", dict.fromkeys(map(str, parts)))
    own = {name: text_of(f"labels[{name!r}]", label) for name, label in given.items()}
    outcomes = [model.outcome.columns[0] for model in models.values()]
    for (endpoint, model), outcome in zip(models.items(), outcomes, strict=True):
        # An endpoint's words serve for an outcome that is its alone.
        if endpoint in own and endpoint not in model.outcome.columns and outcomes.count(outcome) == 1:
            own.setdefault(outcome, own[endpoint])
    found = USUAL | first.treatments.usual_labels(first.treatment, own) | own
    names = Names(
        text_of("units", units), found, "" if time_unit is None else text_of("time_unit", time_unit)
    )
    # A report's rows go by their words, so one would take the place of the other.
    groups = {"arms": first.arm_names, "endpoints": models, "columns": own.keys() & first.layout_columns}
    for kind, group in groups.items():
        words = sorted(map(names, group))
        if len({*words}) < len(words):
            raise ValueError(f"`labels` gives two {kind} the same words: {words}.")
    return names
