"""What every folder may use: argument checks, warnings, distributions, digests and compiled math."""

from .caller import in_library, noted_warnings, warn
from .compilation import kernel
from .digests import Tagged, digest
from .names import Names
from .vector_math import Array
