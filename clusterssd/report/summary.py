"""The rows of a design's summary. They begin with those of the report's first table."""

from .._common.words import capitalized, joined
from . import protocol
from .answer import with_interval
from .scenario_words import as_rows
from .wording import Wording, heading


def design_rows(words: Wording) -> dict[str, str]:
    first = {"Design": capitalized(words.design)}
    rest = as_rows(words.sizes) | {"Decision rule": protocol.decision_text(words)} | as_rows(words.rates)
    return first | {heading(words.units, first | rest): f"{words.clusters:,}: {words.allocation}"} | rest


def rows(words: Wording) -> dict[str, str]:
    table = {}
    if sought := words.found.sought:
        # On the scale of the design's attribute.
        value, interval = with_interval(sought)
        table[f"{sought.name.replace('_', ' ')} found"] = f"{value} ({interval})"
    table |= design_rows(words) | {"Threshold": protocol.tuning_text(words)} | words.plan.assumptions()
    table["Layout"] = joined(*words.layout) or table["Layout"]
    table |= {name: capitalized(text) for name, text in protocol.scenario_texts(words).items()}
    table["Beyond the model"] = words.unmodelled
    table["Simulation"] = f"{protocol.method_text(words)} Engine: {words.found.engine}."
    table["Notes"] = joined(*words.found.notes)
    return {capitalized(name): text for name, text in table.items() if text}
