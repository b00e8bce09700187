"""Models of the literature, each with an answer that does not rest on pfp's error estimate.

`CASES[name]()` builds one. The tests use them too.
"""

import functools

from . import awkward, hard, lines, planes
from .case import Case, l2_error
from .moments import Moments, by_paths, moment_error, moment_errors, true_moments

__all__ = [
    "CASES",
    "GROUPS",
    "HARD",
    "Case",
    "Moments",
    "by_paths",
    "l2_error",
    "moment_error",
    "moment_errors",
    "true_moments",
]

_PARTS = {"lines": lines, "planes": planes, "awkward": awkward, "hard": hard}
CASES = {
    build.__name__: functools.cache(build) for part in _PARTS.values() for build in part.MODELS
}
GROUPS = {name: [build.__name__ for build in part.MODELS] for name, part in _PARTS.items()}
HARD = GROUPS["hard"]
