"""What a Bambi formula says before any data. A part that `formulae` would pass over is not let through."""

import re
from collections.abc import Iterator

import formulae
import numpy as np
import pandas as pd
from formulae import expr
from formulae import terms as parsed
from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner
from formulae.terms.call_resolver import LazyCall, LazyOperator, LazyValue, LazyVariable
from formulae.token import Token

from .._common import Array, arguments, warn

CATEGORICAL = {"C", "T", "S"}
CODINGS = {"Treatment", "Sum"}
#: NumPy's, which need no prefix.
FUNCTIONS = {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")}
#: Calls whose value for a row depends on that row alone.
ROW_BY_ROW = {*CATEGORICAL, *FUNCTIONS, "I", "offset", "np.log", "np.log1p", "np.exp", "np.sqrt", "np.abs"}
#: R's spellings, and ours.
SPELLINGS = {"factor": "C", "as.factor": "C", "sqrt": "np.sqrt", "log1p": "np.log1p"}
#: `y/n`, brms's `y | trials(n)` and lme4's `cbind(y, n - y)`.
OTHER_BINOMIALS = re.compile(
    r"\s*(?:(?:I?\()?\s*([\w.]+)\s*/\s*([\w.]+)\s*\)?"
    r"|([\w.]+)\s*\|\s*trials\(\s*([\w.]+)\s*\)"
    r"|cbind\(\s*([\w.]+)\s*,\s*([\w.]+)\s*-[^)]*\))\s*~"
)


def _walk(node: object) -> Iterator[object]:
    """A term's or a call's parts. A coding, as in `C(x, Sum)`, is neither a column nor a transformation."""
    yield node
    children = [getattr(part, "call", part) for part in getattr(node, "components", ())]
    children += [*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()]
    coded = isinstance(node, LazyCall) and node.callee == "C"
    for place, child in enumerate(children):
        if not (coded and place > 0 and getattr(child, "callee", str(child)) in CODINGS):
            yield from _walk(child)


def _calls(term: parsed.Term) -> list[LazyCall]:
    return [node for node in _walk(term) if isinstance(node, LazyCall)]


def _columns(node: object) -> set[str]:
    return {part.name for part in _walk(node) if isinstance(part, parsed.Variable | LazyVariable)}


def _source(node: object) -> str:
    """Text that parses to the node. A term's name will not do, as it drops brackets and backticks."""
    match node:
        case parsed.Intercept():
            return "1"
        case parsed.Term(components=parts):
            return ":".join(map(_source, parts))
        case parsed.Call(call=call):
            return _source(call)
        case parsed.Variable(name=name) | LazyVariable(name=name):
            return name if re.fullmatch(r"[A-Za-z][\w.]*", str(name)) else f"`{name}`"
        case LazyCall(callee=callee, args=args, kwargs=kwargs):
            named = (f"{name}={_source(value)}" for name, value in kwargs.items())
            return f"{callee}({', '.join([*map(_source, args), *named])})"
        case LazyOperator(symbol=symbol, args=[only]):
            return f"( {symbol} {_source(only)})"
        case LazyOperator(symbol=symbol, args=[left, right]):
            return f"({_source(left)} {symbol} {_source(right)})"
    return str(node)


def _check_operators(node: object) -> None:
    match node:
        case expr.Grouping(expression=inner):
            _check_operators(inner)
        case expr.Variable(name=Token(lexeme=name), level=level) if level is not None:
            raise ValueError(
                f"`formula` picks a level of {name!r}, which Bambi ignores. Write I({name} == ...)."
            )
        case expr.Binary(left=left, operator=Token(kind=kind), right=right):
            _check_operators(left)
            _check_operators(right)
            _check_operation(Resolver(left).resolve(), kind, Resolver(right).resolve())


def _check_operation(left: object, kind: str, right: object) -> None:
    match left, kind, right:
        case parsed.Term(name=name), "STAR_STAR", _:
            raise ValueError(f"`formula` has a power of {name}, which Bambi ignores. Write I({name} ** 2).")
        case parsed.Term(name=name), "STAR" | "COLON", _ if left == right:
            warn(f"In `formula`, {name} times itself is just {name}. For a square, write I({name} ** 2).")
        case _, "MINUS", parsed.Term(name=name) if right not in getattr(left, "terms", [left]):
            warn(f"`formula` removes {name}, which it does not have in that spelling, so nothing is removed.")


def _advice(text: str) -> str:
    """For a formula that the parser refuses. Its own messages name its classes and tokens."""
    if text.count("(") != text.count(")"):
        return "Its brackets do not pair up."
    if "^" in text:
        return "Write a power as I(x ** 2)."
    if text.count("~") == 1 and not re.fullmatch(r"\s*([\w.]+|`.*`|\w+\(.*\))\s*", text.split("~")[0]):
        return "The outcome must be one column, or `p(events, size)`."
    return (
        "Write it as 'outcome ~ term + term + (1 | cluster)', with arithmetic inside I(), and a name that "
        "has spaces or signs in backticks."
    )


def _parse(text: str) -> parsed.Model:
    if found := OTHER_BINOMIALS.match(text):
        events, size = (name for name in found.groups() if name)
        raise ValueError(
            f"The outcome in `formula` cannot be written so: {text!r}. For events out of a number of people, "
            f"write 'p({events}, {size}) ~ ...' with the 'binomial' family. For events in person-time, "
            f"write '{events} ~ offset(log({size})) + ...' with 'poisson'."
        )
    if "||" in text:
        raise ValueError(
            f"`formula` has `||`: {text!r}. Write `|`: in Bambi, effects are always independent."
        )
    try:
        parser = Parser(Scanner(text).scan())
        tree = parser.parse()
        described = formulae.model_description(text)
    except Exception as error:
        raise ValueError(f"`formula` could not be read: {text!r}. {_advice(text)}") from error
    if described.response is None:
        raise ValueError(f"`formula` has no outcome: {text!r}. Write it as 'outcome ~ terms'.")
    if not parser.at_end():
        raise ValueError(
            f"`formula` cannot be read from {parser.peek().lexeme!r} on: {text!r}. Join terms with +, put a "
            "cluster term in brackets, and put arithmetic inside I()."
        )
    if isinstance(getattr(tree.left, "expression", tree.left), expr.Binary):
        raise ValueError(
            f"The outcome in `formula` must be one column: {text!r}. For a change from baseline, name the "
            "change as the outcome, or write 'post ~ offset(pre) + ...'."
        )
    _check_operators(tree.right)
    return described


def _read_factor(factor: parsed.Term) -> set[str]:
    columns = _columns(factor)
    if _calls(factor):
        raise ValueError(
            f"`formula` groups by {factor.name}. A grouping factor is a category already: "
            f"write (... | {':'.join(sorted(columns))})."
        )
    return columns


class Outline:
    """A formula's outcome, columns and grouping."""

    def __init__(self, text: str) -> None:
        arguments.instance("formula", text, str)
        self.text = text
        described = _parse(text)
        common = described.common_terms
        grouped = described.group_terms
        if not common:
            raise ValueError(f"`formula` has no fixed effects: {text!r}. Keep at least the intercept.")
        self._read_response(described.response.term.components[0])
        self.factors = [_read_factor(term.factor) for term in grouped]
        #: The columns of each term, fixed or random.
        self.fixed_terms = [_columns(term) for term in common]
        self.random_terms = [_columns(term.expr) for term in grouped]
        self.term_columns = self.fixed_terms + self.random_terms
        self.fixed_columns = set().union(*self.fixed_terms)
        sizes = {self.trials} if isinstance(self.trials, str) else set()
        predictors = sizes.union(*self.term_columns)
        #: The columns that are in a grouping factor and in nothing else, and every column but the outcome.
        self.grouping_columns = set().union(*self.factors) - predictors
        self.columns = predictors | self.grouping_columns
        #: The columns that are made categories, as in `C(time)`, and each offset's text with its columns.
        self.categories: set[str] = set()
        self.offsets: dict[str, set[str]] = {}
        for term in [*common, *grouped]:
            # A random term's name has its factor too, so nothing in it stands alone.
            for call in _calls(getattr(term, "expr", term)):
                self._read_call(call, alone=term.name == str(call))
        sources = {_source(term): term.name for term in common}
        if len(set(sources.values())) < len(sources):
            raise ValueError(
                f"`formula` has terms that differ only in brackets, which Bambi merges: {text!r}."
            )
        effects = (f"(0 + {_source(term.expr)} | {_source(term.factor)})" for term in grouped)
        #: The same model with every term written out. The terms that `a/b` or `a:(b + c)` stand for share
        #: one coding of `a` inside `formulae`, which then mislabels them and miscodes new rows.
        self.terms = " + ".join([*([] if "1" in sources else ["0"]), *sources, *effects]).replace(
            "0 + 1 |", "1 |"
        )
        self.response = text.split("~")[0].strip()

    def _read_response(self, response: parsed.Variable | parsed.Call) -> None:
        self.trials: str | float | None = None
        #: The column of times in `censored(time, status)`, whose outcome is the status.
        self.time: str | None = None
        match getattr(response, "call", response):
            case parsed.Variable(name=name, reference=None):
                self.outcome = name
            case LazyCall(callee="censored", args=[LazyVariable() as time, LazyVariable() as status]) if (
                time != status and not response.call.kwargs
            ):
                self.time = time.name
                self.outcome = status.name
            case LazyCall(callee="censored" | "Surv"):
                raise ValueError(
                    "A time to an event is written `censored(time, status)`, with two columns: "
                    f"{self.text!r}."
                )
            case LazyCall(
                callee="p" | "prop" | "proportion",
                args=[
                    LazyVariable() | LazyValue() as events,
                    LazyVariable(name=size) | LazyValue(value=size),
                ],
            ):
                self.outcome = str(events)
                self.trials = size
            case _:
                raise ValueError(
                    f"The outcome in `formula` must be a column, `p(events, size)` or "
                    f"`censored(time, status)`: {self.text!r}. Name it as it is analysed, after any "
                    "transformation."
                )

    def _read_call(self, call: LazyCall, *, alone: bool) -> None:
        if call.callee in SPELLINGS:
            raise ValueError(f"`formula` calls {call.callee}(), as in R. Write {SPELLINGS[call.callee]}().")
        if call.callee not in ROW_BY_ROW:
            raise ValueError(
                f"`formula` calls {call.callee}(), which may not mean the same in every simulated trial. "
                f"Put the transformed column in the layout. {arguments.suggestion('', sorted(ROW_BY_ROW))}"
            )
        if call.callee in CATEGORICAL and call.args and isinstance(call.args[0], LazyVariable):
            self.categories.add(call.args[0].name)
        if call.callee != "offset":
            return
        if not alone:
            raise ValueError(f"`formula` has {call} inside another term. An offset stands alone: '+ {call}'.")
        if not _columns(call) and not all(isinstance(part, LazyValue) for part in call.args):
            raise ValueError(
                f"`formula` has {call}, and Bambi cannot work out a constant. Give the layout a column, as "
                "in `covariates={'exposure': 2}`, and write offset(log(exposure)) or offset(exposure)."
            )
        self.offsets[str(call)] = _columns(call)

    def cluster(self, known: set[str]) -> str:
        """The column that all grouping factors share. `known` has the columns that it cannot be."""
        if not self.factors:
            raise ValueError(
                f"`formula` has no cluster term: {self.text!r}. Add one such as '+ (1 | cluster)', "
                "with any name for the cluster column."
            )
        shared = set.intersection(*self.factors)
        candidates = shared if len(shared) == 1 else shared - known
        if len(candidates) != 1:
            raise ValueError(
                f"`formula` must have one cluster column in all its grouping factors: {self.text!r}. "
                "Clusters are independent, so write a nested factor as (1 | cluster:period)."
            )
        return candidates.pop()

    def trials_in(self, frame: pd.DataFrame) -> Array:
        """Each row's number of binomial trials, or 1."""
        trials = self.trials or 1.0
        return frame[trials].to_numpy(float) if isinstance(trials, str) else np.full(len(frame), trials)
