"""Keeping only those parts of a profile that help the model at hand."""

from dataclasses import replace

import torch

from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.progress import logger
from kvcompress.calibration.turns import Turn, divergences
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.profiles.profile import Profile

_MEMORY = "1/16"
# These are shares of the distance with no profile. They leave a margin, because a few turns give a noisy distance.
_CLEAR_GAIN = 0.9
_SOME_GAIN = 0.98


def helpful_parts(profile: Profile, prefilled: PrefilledText, turns: list[Turn]) -> Profile:
    """Judge the profile on `turns` that it was not made from. Its parts gain most together, so that is tried first."""
    baseline = _distance(None, prefilled, turns, "no profile")
    best = _distance(profile, prefilled, turns, "the whole profile")
    if best < _CLEAR_GAIN * baseline:
        return profile
    if profile.value_metrics:
        without = replace(profile, value_metrics={})
        distance = _distance(without, prefilled, turns, "no gradients")
        if distance < best:
            logger.info("This model does better without gradients.")
            profile, best = without, distance
    if best < _SOME_GAIN * baseline:
        return profile
    logger.warning("No part of the profile helped this model, so it is left empty and changes nothing.")
    return Profile(profile.model)


def _distance(profile: Profile | None, prefilled: PrefilledText, turns: list[Turn], name: str) -> float:
    """The mean root of each token's KL divergence. The plain mean would be decided by two or three tokens."""
    cache = prefilled.compressed(CompressionConfig(memory=_MEMORY, profile=profile))
    found = divergences(cache, turns, f"Trying {_MEMORY} with {name}")
    distance = float(torch.cat([part for divergence in found for part in divergence]).sqrt().mean())
    logger.info("Distance from the full cache: %.4f.", distance)
    return distance
