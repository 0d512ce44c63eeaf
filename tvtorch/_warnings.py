"""Warning at the line of the caller's own code."""

import sys
import warnings


def warn(message: str) -> None:
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("tvtorch", "torch")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
