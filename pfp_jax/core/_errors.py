"""The exceptions and the warning that the package raises."""

import contextlib
import os
import sys
import warnings


class AccuracyWarning(UserWarning):
    """A result was returned, but it may be less accurate than it looks."""


class ConvergenceError(RuntimeError):
    """A computation did not reach an answer."""


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than this process may use, or is beyond a stated limit."""


def quietly() -> warnings.catch_warnings:
    """For a result that may be thrown away. It still keeps its warnings."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


def warn(*messages: str) -> tuple[str, ...]:
    """Issue each message at the user's own line, and return them for the result to keep."""
    ours = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=level)
    return messages
