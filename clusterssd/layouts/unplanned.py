"""The layout of a trial that has none: only its data will say who is in it."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from .._common import warn
from ..reading import meanings
from .allocation import Allocation
from .arms import CONTROLS, Arms, NamedArms
from .base import Calendar, Layout
from .population import Population
from .roles import Roles


@dataclass(frozen=True)
class Unplanned(Layout):
    #: Those that the formula's columns have by their names.
    roles: Roles = Roles()
    calendar: Calendar | None = None
    treatments: Arms = Arms()
    rows_per_cluster = 1
    step = 1
    #: Nothing says that a row is a person of its own.
    follows_people = True
    refusal = "The trial has no `layout`, so it can only be analysed. Give it one, such as `Parallel(10)`."

    def draw(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(self.refusal)

    def population(self, cluster: str, treatment: str, clusters: int | None = None) -> Population:
        return Population(pd.DataFrame(), *np.empty((4, 0)))

    @property
    def visit_columns(self) -> list[str]:
        return super().visit_columns if self.roles.person else []

    def having(self, treatment: pd.Series) -> "Unplanned":
        """An ordered category names the arms, with the control first."""
        present = meanings.distinct(treatment)
        arms = [arm for arm in meanings.order_of(treatment) if arm in present]
        if len(arms) < 2 or meanings.fitting(treatment, self.treatments.vocabularies):
            return self
        is_from_file = next(iter(meanings.codes_of(treatment)), None) == arms[0]
        if meanings.spelt(arms[0]) not in CONTROLS and (
            is_from_file or {*map(meanings.spelt, arms)} & {*CONTROLS}
        ):
            warn(
                f"Column {treatment.name!r} has the arms {arms}, and {arms[0]!r} is taken for the control, "
                "as the first. If it is not, reorder the categories."
            )
        return replace(self, treatments=NamedArms(Allocation.read(map(str, arms), 0.5, None, coin=True)))
