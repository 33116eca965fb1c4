"""Making a profile, and keeping only those of its parts that help. `calibrate_on` shows the steps in order."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.hf.attention.hook import running_eagerly
from kvcompress.cache.hf.host.profiles import forget_checks, sample_of
from kvcompress.cache.hf.models import has_compiled_parts, unwrap
from kvcompress.cache.hf.ranks import process_rank
from kvcompress.calibration.learning import learn, sample_queries
from kvcompress.calibration.passages import CALIBRATION_LENGTH, choose_passages
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.progress import logger
from kvcompress.calibration.turns import QuestionGenerator, Turn, divergences
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.profiles.profile import Profile
from kvcompress.storage.tensors import without_autocast

_QUESTIONS = 15  # Every third one is held back for the check.
_CHECKED = 24  # The first tokens of the text's continuation, which are for the check.
_LEARNED = 96  # The tokens after those, which are for gradients.
_CHECKED_MEMORY = "1/16"
# These are shares of the distance with no profile. They leave a margin, because a few turns give a noisy distance.
_CLEAR_GAIN = 0.9
_SOME_GAIN = 0.98


def calibrate(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, texts: Iterable[str] | None = None
) -> Profile:
    """Make a profile: statistics of how this model uses its KV cache, so that compression keeps what answers need.

    The model prefills up to 1184 tokens of text, writes 15 questions about them, and answers those from the full cache.
    Ten of these turns, a summary, a quotation and 96 tokens of the text's continuation give the profile's two parts.
    The value metrics say how much an error in each KV head's output matters. The question queries join the text's own
    queries when entries are ranked and refitted. The other five questions check the profile at 1/16, and a part that
    does harm is dropped. That check is small, so it catches clear harm and not slight harm.

    It takes about as long as a prefill of 5,000 tokens. The model's weights, gradients and modes are left as they were,
    and so is torch's random state. With no backward pass, as with offloaded weights, there are no value metrics. With
    no chat template, questions are put as "Question: ... Answer:". Both cases log a warning. A model with fewer than
    1792 positions gets shorter texts, and one with fewer than 512 is refused.

    Args:
        model: A transformers model, in one process. Its profile then serves under tensor parallelism and vLLM too.
        tokenizer: Its tokenizer.
        texts: Some like those that will be compressed. The beginnings of six or more are used, and built-in texts are
            added if they have fewer than 1280 tokens. The profile holds no text, but its queries derive from these.

    Example:
        profile = kvcompress.calibrate(model, tokenizer)
        profile.save("model.profile.safetensors")
        kvcompress.enable(model, CompressionConfig(memory="1/16", profile=profile))
    """
    model = unwrap(model)
    if not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise TypeError(f"Expected the model's tokenizer, not {type(tokenizer).__name__}. See load_model().")
    return calibrate_on(model, tokenizer, choose_passages(tokenizer, texts).calibration)


def calibrate_on(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, passages: list[str]) -> Profile:
    if process_rank(model)[1] > 1:
        raise ValueError('Calibration needs all heads in one process. Load the model with device_map="auto" for it.')
    if tokenizer.chat_template is None:
        logger.warning('The tokenizer has no chat template, so questions are put as "Question: ... Answer:".')
    with evaluating(model):
        # 1. The model prefills a text, writes questions about it, and answers them.
        asker = QuestionGenerator(model, tokenizer, passages, CALIBRATION_LENGTH - _LEARNED, _CHECKED + _LEARNED)
        questions = asker.questions(_QUESTIONS)
        to_check = [*questions[1::3], asker.continuation[:_CHECKED]]
        to_learn = [*questions[::3], *questions[2::3], *asker.other_requests()]
        turns = asker.answers(to_learn + to_check)
        # 2. Most of those turns are replayed, for their gradients and their queries. The text's continuation is too.
        generator = torch.Generator().manual_seed(0)
        continuation = Turn(asker.continuation[:_CHECKED], asker.continuation[_CHECKED:], torch.empty(0))
        metrics, queries = learn(asker.prefilled, turns[: len(to_learn)], continuation, generator)
        profile = Profile(sample_of(model), metrics, sample_queries(model, queries, generator))
        # 3. The others show whether that helps.
        profile = helpful_parts(profile, asker.prefilled, turns[len(to_learn) :])
    forget_checks(model)  # it may be trained further before the profile is used
    return profile


@contextmanager
def evaluating(model: PreTrainedModel) -> Iterator[None]:
    """Run the model with no dropout, and with tensors that autograd can use, whatever the caller's modes."""
    training = [module for module in model.modules() if module.training]
    eager = running_eagerly() if has_compiled_parts(model) else nullcontext()
    try:
        for module in training:
            module.training = False
        with torch.inference_mode(False), torch.no_grad(), without_autocast(model.device), eager:
            yield
    finally:
        for module in training:
            module.training = True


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
    cache = prefilled.compressed(CompressionConfig(memory=_CHECKED_MEMORY, profile=profile))
    found = divergences(cache, turns, f"Trying {_CHECKED_MEMORY} with {name}")
    distance = float(torch.cat([part for divergence in found for part in divergence]).sqrt().mean())
    logger.info("Distance from the full cache: %.4f.", distance)
    return distance
