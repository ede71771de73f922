"""A design in numbers. A `Question` is checked, and an `Evaluation` answers it on fresh draws."""

from .evaluation import ERROR, NOTICEABLE, POWER, Evaluation, Sought
from .options import prepare
from .question import Null, Question, depths_in_h1
