"""Lines through the order statistics of two simulations' logits, where they cross, and their bootstrap."""

from .crossing import Target, place_interval, warn_of_unbounded
from .curve import Curve
from .interpolation import FEW_CLUSTERS, REACH, Interpolation
from .lines import Lines
from .scale import Place, Scale
from .smoothing import smooth
