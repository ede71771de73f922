"""A design at one setting. A `Question` is checked, and an `Evaluation` answers it on fresh draws.

A `Design` is the user's view of that, and a `Surface` carries it to other settings.
"""

from .design import Design, Sought, design_of
from .evaluation import Evaluation, evaluation_at
from .given import evaluate
from .options import Options, prepare
from .question import Question
from .runs import Runs, Setting, check_size
from .slopes import distances, posterior_sds
from .surface import Surface
