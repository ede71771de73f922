"""Plain results as words, tables and figures. Only this folder uses a plotting library."""

from . import figures, page, protocol, results_figures, results_report, summary
from .document import Report
from .findings import NOTICEABLE, Findings, Unknown, exceeds, falls_short, participants
from .implied_prior import prior_shares
from .report import report_of
from .results import Results
