"""The exceptions and the warning that the package raises."""

import contextlib
import os
import sys
import warnings


class AccuracyWarning(UserWarning):
    """A result was returned, but it may be less accurate than it looks.

    The message says what to change, and the result keeps it in `diagnostics["warnings"]`. To stop
    at the first one, call `warnings.simplefilter("error", pfp.AccuracyWarning)`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     u = pfp.solve(pfp.models.linear(), pfp.Grid([(-1, 1)], 64))  # too small a box
        >>> print(caught[0].category.__name__, u.status.name)
        AccuracyWarning INACCURATE
    """


class ConvergenceError(RuntimeError):
    """A computation did not reach an answer.

    A solve missed its tolerance, most paths blew up, or the model has no periodic density.

    Examples:
        >>> try:
        ...     pfp.solve(pfp.models.linear(), pfp.Grid([(-5, 5)], 64), max_iterations=1)
        ... except pfp.ConvergenceError:
        ...     print("One iteration is too few.")
        One iteration is too few.
    """


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than this process may use, or is beyond a stated limit.

    It is raised before the work starts, and says what to reduce.

    Examples:
        >>> try:
        ...     pfp.solve(pfp.models.ring(), pfp.Grid([(-3, 3)] * 2, 10**5))
        ... except pfp.TooLargeError:
        ...     print("Ten billion cells are too many.")
        Ten billion cells are too many.
    """


def quietly() -> warnings.catch_warnings:
    """For a result that may be thrown away. It still keeps its warnings."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


def warn(*messages: str, category: type[Warning] = AccuracyWarning) -> tuple[str, ...]:
    """Issue each message at the user's own line, and return them for the result to keep."""
    ours = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=level)
    return messages
