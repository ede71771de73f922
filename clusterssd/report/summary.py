"""A design's summary, as text and as HTML."""

from .._common.words import capitalized
from ..boundaries import Boundaries, digits
from . import page
from .findings import Findings, amounts_in_words
from .protocol import expected_text


def _people(found: Findings) -> str:
    text = f"{amounts_in_words(found.recruited)} expected"
    return (
        text if found.analysed == found.recruited else f"{text}; {amounts_in_words(found.analysed)} analysed"
    )


def _threshold(found: Findings) -> str:
    if isinstance(found.threshold, Boundaries):
        text = f"{'look by look, ' * (len(found.plan.looks) > 1)}{found.threshold};"
    else:
        text = f"{digits(found.threshold)},"
    if not found.tuned:
        return f"{text} fixed"
    text += " tuned"
    unknown = found.unknown
    if unknown is not None and unknown.name != "effect":
        text += f" at {unknown.at(unknown.tuned_at)}"
    text += f" for a {found.error_name} of at most {found.alpha:g}"
    text += ", with 95% confidence" if found.strict else ""
    return f"{text}; it is rounded, and the interval takes it as given" if found.rounded and unknown else text


def _sentence(clauses: str) -> str:
    return f"{capitalized(clauses)}."


def rows(found: Findings) -> dict[str, str]:
    plan = found.plan
    unknown = found.unknown
    rows = {}
    if unknown is not None:
        rows["Clusters" if unknown.name == "clusters" else capitalized(unknown.noun)] = (
            f"{unknown.number(unknown.value)} (95% interval {unknown.range}); the interval is Monte Carlo "
            "error only"
        )
    rows.setdefault("Clusters", f"{found.clusters}, as given")
    rows |= {
        "Per arm": plan.layout.allocation_in_words(found.clusters),
        "Participants": _people(found),
        "Threshold": _threshold(found),
        found.success.capitalize(): f"{found.power}{found.claim}; it {found.power_verdict}",
    }
    if found.claim:
        rows[f"By {plan.columns.noun}"] = found.by_arm
    if found.probability_of_h1 is not None:
        rows["Limit of assurance"] = f"{found.probability_of_h1}, the design prior's probability of H1"
    error = found.type_i_error
    rows["Type I error"] = "not simulated" if error is None else f"{error}; it {found.error_verdict}"
    if found.follow_up:
        rows["Events"] = f"{found.follow_up['events'][-1]:,.0f} expected under the alternative, by the end"
    if plan.timed:
        rows["With early stops"] = f"{expected_text(found, 'clusters')} expected under the alternative"
    elif len(plan.looks) > 1:
        looks = ", ".join(map(str, plan.clusters_at_looks(found.clusters)))
        expected = f"{found.characteristics['expected clusters']:.1f} expected under the alternative"
        rows["Clusters at the looks"] = f"{looks}; {expected}"
    rows |= plan.assumptions() | {"Alternative": _sentence(found.alternative)}
    for number, (null, error) in enumerate(zip(found.nulls, found.type_i_errors, strict=True), 1):
        if len(found.nulls) == 1:
            rows["Null"] = _sentence(null)
        else:
            rows[f"Null {number}"] = f"{_sentence(null)} Its type I error is {error:.4f}."
    if found.unmodelled:
        rows["Beyond the model"] = found.unmodelled
    runs = f"{found.reps:,} repetitions of this design"
    if unknown is not None:
        runs += f", which was chosen from others at {unknown.at(*unknown.simulated)}"
    rows["Simulation"] = f"{runs}; engine {found.engine}; seed {found.seed}"
    if found.notes:
        rows["Notes"] = " ".join(found.notes)
    return rows


def text(found: Findings) -> str:
    table = rows(found)
    width = max(map(len, table))
    return "\n".join(f"{name:<{width}}  {value}" for name, value in table.items())


def html(found: Findings) -> str:
    return page.render("summary.html", rows=rows(found))
