"""The analysis of one data set: its reading, its posterior, and the `Fit` that presents them."""

from .fit import Fit, analyze
