"""Ending a text at its first stop string, while it is still being written."""

from collections.abc import Sequence


class StopStrings:
    """The stop string that is complete first ends the text, so it does not matter how the text is split up."""

    def __init__(self, stops: Sequence[str], inclusive: bool = False) -> None:
        self.stops = stops
        self.inclusive = inclusive
        self.held = ""  # may be the start of a stop string
        self.found = False

    def add(self, text: str) -> str:
        """Take more text, and return the part that is certain to be in the answer."""
        if self.found:
            return ""
        text, self.held = self.held + text, ""
        matches = [(start + len(stop), start) for stop in self.stops if (start := text.find(stop)) >= 0]
        if matches:
            self.found = True
            end, start = min(matches)
            return text[: end if self.inclusive else start]
        certain = next((start for start in range(len(text)) if self._may_begin_a_stop(text[start:])), len(text))
        self.held = text[certain:]
        return text[:certain]

    def flush(self) -> str:
        held, self.held = self.held, ""
        return held

    def _may_begin_a_stop(self, text: str) -> bool:
        return any(stop.startswith(text) for stop in self.stops)
