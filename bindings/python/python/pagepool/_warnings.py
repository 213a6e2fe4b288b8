"""Telling the user, once, why something is not cached or not shared."""

import sys
import warnings
from types import FrameType


class Warner:
    """Gives each warning once, at the line that has called into this package."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def warn(self, message: str, detail: object = None) -> None:
        """`detail` may differ each time."""
        if message in self.given:
            return
        self.given.add(message)
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame and frame.f_globals.get("__package__") == "pagepool":
            frame, level = frame.f_back, level + 1
        text = message if detail is None else f"{message}: {detail}"
        warnings.warn(text, RuntimeWarning, stacklevel=level)
