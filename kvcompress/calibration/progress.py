"""Saying what a calibration is doing: a line in the log, and a bar if standard error is a terminal."""

import logging
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

logger = logging.getLogger("kvcompress.calibration")


def stage(description: str, steps: Iterable[Any] | None = None, total: int | None = None) -> tqdm:
    """Log the stage, and return its bar. Iterate over that, or else enter it and call `update`."""
    logger.info("%s...", description)
    return tqdm(steps, description, total, leave=False, disable=None)
