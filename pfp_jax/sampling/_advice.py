"""Advice that fits the function which the user called.

Many public functions run the samplers, some of them through one another, and each takes its own
few of the samplers' arguments. A message that names an argument goes through `if_it_takes`.
"""

import contextlib
import inspect
import sys
from types import FrameType

_PACKAGE = __name__.partition(".")[0]


def _users_call() -> FrameType | None:
    """The outermost public function on the way from the user's own code to here."""
    public = sys.modules[_PACKAGE].__all__
    frame, outermost = inspect.currentframe(), None
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        in_library = module.startswith(f"{_PACKAGE}.") and not module.startswith(f"{_PACKAGE}.cli")
        if not in_library and module != contextlib.__name__:
            break
        if in_library and frame.f_code.co_qualname in public:
            outermost = frame
        frame = frame.f_back
    return outermost


def call_takes(argument: str) -> bool:
    """Whether the public function that the user called has this argument."""
    call = _users_call()
    return call is not None and argument in inspect.getargs(call.f_code).args


def if_it_takes(argument: str, advice: str, otherwise: str = "") -> str:
    """The advice, if the user can follow it by passing `argument`."""
    return advice if call_takes(argument) else otherwise


def sentences(*parts: str) -> str:
    """A message from those of its parts that are not empty."""
    return " ".join(part for part in parts if part)
