"""The kinds of outcome. Each knows its columns and checks, how it is drawn and fitted, and its mean."""

from .ordinal import Ordinal
from .pieces import MOST_PIECES, Pieces
from .plain import Outcome, Split, row_label
from .times import TimeToEvent, calendar_of
