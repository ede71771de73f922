"""Bambi priors as plain values, matched to a model's terms.

Holding no Bambi object lets a worker start without importing PyMC.
"""

import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from .._common import Array, Tagged, arguments, words
from .densities import KINDS, usual_arguments
from .formula import THRESHOLD, Formula, Term, by_level, canonical

if TYPE_CHECKING:
    import bambi


MOST_THRESHOLDS = 30
SCALES = {"sigma", "tau", "scale", "beta", "lam", "nu", "s", "b"}


def _refuse_by_level(label: str, value: object, term: Term | None) -> None:
    """Refuse a mixture's argument that is a dictionary, or a Series that is labelled with the levels."""
    has_levels = isinstance(value, Mapping)
    if term and not has_levels and isinstance(labelled := arguments.labelled(value), Mapping):
        has_levels = all(
            any(level == key or f"[{key}]" in level for key in labelled) for level in term.labels
        )
    if has_levels:
        raise ValueError(
            f"The {label} is given by level, but a mixture's lists run over its parts, and every level gets "
            "the same mixture. Give a list with a value for each part."
        )


@dataclass(frozen=True)
class Prior:
    """A `bambi.Prior`'s name and arguments."""

    name: str
    args: Mapping[str, "Argument"]

    @classmethod
    def read(cls, key: str, given: "bambi.Prior", term: Term | None = None) -> "Prior":
        """Copy and check a `bambi.Prior`."""
        if not (isinstance(getattr(given, "name", None), str) and hasattr(given, "args")):
            raise TypeError(f"`priors[{key!r}]` must be a `bambi.Prior`, not {given!r}.")
        if getattr(given, "dist", None) is not None:
            raise ValueError(f"`priors[{key!r}]` has a custom `dist`. Name a PyMC distribution instead.")
        args: dict[str, Argument] = {}
        for name, value in given.args.items():
            label = f"{name} of priors[{key!r}]"
            if term and term.name == THRESHOLD and name in ("transform", "initval", "shape"):
                continue  # Thresholds are always kept in order.
            if given.name == "NormalMixture":
                _refuse_by_level(label, value, term)
            elif term and isinstance(levels := arguments.labelled(value), Mapping):
                value = by_level(f"The {label}", levels, term.labels)
            if hasattr(value, "args"):
                args[name] = cls.read(key, value, term)
            elif arguments.is_list(value):
                listed = arguments.number_list(label, value)
                if term and given.name != "NormalMixture" and len(listed) not in (1, len(term.labels)):
                    raise ValueError(f"The {label} has {len(listed)} values for {len(term.labels)} columns.")
                args[name] = listed
            elif value is not None:
                args[name] = arguments.number(label, value, infinite=name in ("lower", "upper"))
        return cls("LogNormal" if given.name == "Lognormal" else given.name, args).checked(key)

    def _check_with_pymc(self, key: str) -> None:
        """Check a distribution or an argument that only NUTS reads."""
        import pymc

        if not (self.name[:1].isupper() and self.name in pymc.distributions.__all__):
            arguments.known([self.name], KINDS, f"`priors[{key!r}]` names no PyMC distribution:")
        kind = getattr(pymc, self.name)
        values = {k: 1.0 if isinstance(v, Prior) else v for k, v in self.args.items() if k != "initval"}
        signature = inspect.signature(kind.dist).parameters.values()
        valid = [p.name for p in signature if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        arguments.known(sorted(values), valid, f"`priors[{key!r}]` has no argument")
        if issubclass(kind, pymc.Discrete):
            raise ValueError(f"`priors[{key!r}]` is {self}, but a parameter needs a continuous distribution.")
        try:
            kind.dist(**values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`priors[{key!r}]` is {self}, which PyMC refuses: {error}") from error

    @np.errstate(all="ignore")
    def checked(self, key: str) -> "Prior":
        if self.name not in KINDS or self.args.keys() - KINDS[self.name].defaults.keys():
            self._check_with_pymc(key)
        for name, value in self.args.items():
            if self.name in KINDS and name in SCALES and not isinstance(value, Prior):
                arguments.number(f"{name} of priors[{key!r}]", np.min(value), above=0)
        if not self.tabulated:
            return self
        for name, usual in self._values.items():
            if usual is None:
                raise ValueError(f"`priors[{key!r}]` lacks the argument {name!r} of {self.name}.")
        if self.name == "NormalMixture":
            weights = np.asarray(self._values["w"])
            if weights.ndim == 0 or {np.asarray(v).size for v in self._values.values()} - {1, weights.size}:
                raise ValueError(f"`priors[{key!r}]` must give `w`, `mu` and `sigma` a value for each part.")
            if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
                raise ValueError(
                    f"The weights `w` of `priors[{key!r}]` must not be negative and must sum to 1, but "
                    f"{weights.tolist()} sum to {weights.sum():g}."
                )
        elif not np.isfinite(self.distribution.median()).all():
            raise ValueError(
                f"`priors[{key!r}]` is {self}, which is no distribution. "
                "A shape must be positive, and `lower` below `upper`."
            )
        return self

    @cached_property
    def parts(self) -> list[tuple[float, "Prior"]]:
        """A mixture's normal parts with their weights, or else the prior itself."""
        if self.name != "NormalMixture":
            return [(1.0, self)]
        mixture = self.distribution
        return [
            (weight, Prior("Normal", {"mu": float(part.mu), "sigma": float(part.sigma)}))
            for weight, part in zip(mixture.weights, mixture.components, strict=True)
            if weight > 0
        ]

    @property
    def piles_up_at_zero(self) -> bool:
        """Whether most of it is below any SD that data could show, as in Gamma(0.01, 0.01)."""
        return self.tabulated and self.distribution.support()[0] == 0 and self.distribution.cdf(1e-12) > 0.5

    @property
    def of_sd(self) -> "Prior":
        """The prior on the SD of a cluster effect that has this one."""
        assert isinstance(self.args["sigma"], Prior)
        return self.args["sigma"]

    @cached_property
    def _values(self) -> Mapping[str, object]:
        """The arguments as its `Kind` takes them."""
        given = {k: np.array(v) if isinstance(v, tuple) else v for k, v in self.args.items()}
        return usual_arguments(self.name, given)

    @property
    def has_hyperprior(self) -> bool:
        return any(isinstance(value, Prior) for value in self.args.values())

    @cached_property
    def tabulated(self) -> bool:
        """Whether the density is one of `KINDS`, with no hyperprior."""
        if self.name not in KINDS or self.has_hyperprior:
            return False
        return self._values.keys() == KINDS[self.name].defaults.keys()

    @cached_property
    def distribution(self) -> stats.rv_continuous:
        return KINDS[self.name].distribution(**self._values)

    def log_kernel(self, x: Array) -> Array:
        """The log density up to a constant, inside the support."""
        quick = KINDS[self.name].log_kernel
        return quick(x, **self._values) if quick else self.distribution.logpdf(x)

    def per_column(self, columns: int) -> list["Prior"]:
        """One prior for each column of a term."""
        if self.name == "NormalMixture":
            return [self] * columns  # Its lists run over its parts.
        return [
            Prior(self.name, {k: v[i % len(v)] if isinstance(v, tuple) else v for k, v in self.args.items()})
            for i in range(columns)
        ]

    def to_bambi(self) -> "bambi.Prior":
        import bambi

        if self.name == "NormalMixture" and self.tabulated:
            # PyMC takes neither a mixture of one part, nor one number for all the parts.
            weights, parts = zip(*self.parts, strict=True)
            if len(parts) == 1:
                return parts[0].to_bambi()
            lists = {name: np.array([part.args[name] for part in parts]) for name in ("mu", "sigma")}
            return bambi.Prior(self.name, w=np.array(weights), **lists)
        args = {k: v.to_bambi() if isinstance(v, Prior) else np.array(v) for k, v in self.args.items()}
        return bambi.Prior(self.name, **args)

    def __str__(self) -> str:
        def show(value: Argument) -> str:
            if isinstance(value, tuple):
                return f"[{', '.join(map(show, value))}]"
            return words.number(value, grouped=False) if isinstance(value, float) else str(value)

        return f"{self.name}({', '.join(f'{name}={show(value)}' for name, value in self.args.items())})"

    def digested(self) -> Tagged:
        return "Prior", {"name": self.name, "args": self.args}


Argument = float | tuple[float, ...] | Prior


def count_thresholds(given: Mapping[str, object]) -> int:
    """An ordinal outcome has as many cut points as its prior on them has values."""
    args = getattr(given.get(THRESHOLD), "args", {})
    # A SciPy distribution has `args` too, but with no names.
    named = args if isinstance(args, Mapping) else {}
    lists = {name: list(value) for name, value in named.items() if arguments.is_list(value)}
    count = max(len(lists.get(name, ())) for name in ("mu", "alpha", "sigma"))
    if not count:
        raise ValueError(
            f"The 'cumulative' family needs `priors[{THRESHOLD!r}]` with a mean for each cut point, which "
            'also says how many categories there are. For four: bmb.Prior("Normal", mu=[-2, 0, 2], sigma=5).'
        )
    # PyMC orders bounded values by their places between the bounds.
    if any(len(set(lists.get(name, ()))) > 1 for name in ("lower", "upper")):
        raise ValueError(f"`priors[{THRESHOLD!r}]` must have the same bounds for every cut point.")
    return arguments.whole("the number of thresholds", count, most=MOST_THRESHOLDS)


def _pasteable(formula: Formula, extra: str | None, priors: Mapping[str, Prior], scaled: bool) -> str:
    """Code for the priors. If the outcome has units, it does not run until they are filled in."""

    def code(prior: Prior) -> str:
        args = (f"{k}={code(v) if isinstance(v, Prior) else v}" for k, v in prior.args.items())
        return f'bmb.Prior("{prior.name}", {", ".join(args)})'

    centre, wide, spread = ("OUTCOME_MEAN", "10 * OUTCOME_SD", "OUTCOME_SD") if scaled else ("0", "10", "1")
    examples = {term.name: f'bmb.Prior("Normal", mu=0, sigma={wide})' for term in formula.fixed}
    if "Intercept" in examples:
        examples["Intercept"] = f'bmb.Prior("Normal", mu={centre}, sigma={wide})'
    for term in formula.random:
        examples[term.name] = f'bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma={spread}))'
    if extra:
        examples[extra] = f'bmb.Prior("HalfNormal", sigma={wide if extra == "sigma" else 10})'
    lines = (
        f"    {json.dumps(key)}: {code(priors[key]) if key in priors else text},\n"
        for key, text in examples.items()
    )
    return "{\n" + "".join(lines) + "}"


def _check_positive(key: str, prior: Prior) -> None:
    smooth = prior.name in KINDS and KINDS[prior.name].smooth
    if smooth or (prior.tabulated and np.min(prior.distribution.support()[0]) < 0):
        raise ValueError(f"`priors[{key!r}]` gives a scale the prior {prior}, which allows negative values.")


def match_priors(
    formula: Formula, extra: str | None, given: Mapping[str, object], scaled: bool
) -> dict[str, Prior]:
    """One checked prior for each term, keyed as Bambi keys it. `scaled` says that the outcome has units."""
    terms = {term.name: term for term in formula.terms}
    names = [*terms, extra] if extra else [*terms]
    keys = {canonical(name): name for name in names}
    priors: dict[str, Prior] = {}
    for key, prior in given.items():
        name = keys.get(canonical(key))
        if name is None:
            wildcard = "Wildcards are not allowed. " if key in ("common", "group_specific") else ""
            hint = arguments.suggestion(key, names)
            raise ValueError(f"`priors` has the key {key!r}, no term of the model. {wildcard}{hint}")
        if name in priors:
            raise ValueError(f"`priors` has two entries for the term {name!r}. Keep one.")
        priors[name] = Prior.read(key, prior, terms.get(name))
    if missing := [name for name in names if name not in priors]:
        raise ValueError(
            f"`priors` lacks {', '.join(map(repr, missing))}. Bambi's defaults depend on the data, so every "
            f"parameter needs its own. Paste this, and put it on the outcome's scale:\n\n"
            f"priors={_pasteable(formula, extra, priors, scaled)}"
        )
    for term in formula.random:
        prior = priors[term.name]
        centred = prior.name == "Normal" and not np.asarray(prior.args.get("mu", 0)).any()
        has_sd = isinstance(prior.args.get("sigma"), Prior) and prior.args.keys() <= {"mu", "sigma"}
        if not (centred and has_sd):
            raise ValueError(
                f"`priors[{term.name!r}]` is {prior}, but a cluster effect must be normal with mean 0 "
                'and a prior on its SD: bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)).'
            )
        _check_positive(term.name, prior.of_sd)
    if extra:
        _check_positive(extra, priors[extra])
    return {name: priors[name] for name in names}
