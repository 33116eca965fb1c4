"""Making a profile. `_calibrate` shows the steps in order."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.attention.hook import running_eagerly
from kvcompress.cache.hf.host.profiles import sample_of
from kvcompress.cache.hf.models import has_compiled_parts, unwrap
from kvcompress.cache.hf.ranks import process_rank
from kvcompress.calibration.checking import helpful_parts
from kvcompress.calibration.fisher import NoGradients, fisher_matrices, value_metrics
from kvcompress.calibration.interview import Interview
from kvcompress.calibration.passages import CALIBRATION_LENGTH, choose_passages
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import logger, stage
from kvcompress.calibration.question_queries import sample_queries, unrotated_queries
from kvcompress.calibration.reading import Reading
from kvcompress.calibration.replies import Turn
from kvcompress.compression.profiles.profile import Profile
from kvcompress.compression.queries import Queries
from kvcompress.storage.tensors import without_autocast

_QUESTIONS = 15  # every third is kept for the check
# Tokens of the text's continuation: the first for the check, and the rest for gradients.
_CHECKED = 24
_LEARNED = 96
_CONTINUATION_SHARE = 0.3  # of the value metrics; the answers have the rest


def calibrate(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, texts: Iterable[str] | None = None
) -> Profile:
    """Learn how this model reads a text when it answers questions, so that compression can keep what it will need.

    It takes about as long as reading 5,000 tokens, and leaves the model as it was. The model writes the questions
    and answers itself. Where there are no gradients or no chat template, it does without and logs a warning.

    Args:
        model: A transformers model, in one process. Its profile then serves under tensor parallelism and vLLM too.
        tokenizer: Its tokenizer.
        texts: Some like those that will be compressed. By default, a few that come with the package.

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
        return _calibrate(model, tokenizer, passages)


def _calibrate(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, passages: list[str]) -> Profile:
    # 1. The model reads a text, writes questions about it, and answers them.
    interview = Interview(model, tokenizer, passages, CALIBRATION_LENGTH - _LEARNED, _CHECKED + _LEARNED)
    questions = interview.questions(_QUESTIONS)
    to_check = [*questions[1::3], interview.continuation[:_CHECKED]]
    to_learn = [*questions[::3], *questions[2::3], *interview.other_requests()]
    turns = interview.answers(to_learn + to_check)
    # 2. Most of those turns are fed again, for their gradients and their queries. The text's continuation is too.
    generator = torch.Generator().manual_seed(0)
    continuation = Turn(interview.continuation[:_CHECKED], interview.continuation[_CHECKED:], torch.empty(0))
    metrics, queries = _learn(interview.reading, turns[: len(to_learn)], continuation, generator)
    profile = Profile(sample_of(model), metrics, sample_queries(model, queries, generator))
    # 3. The others show whether that helps.
    return helpful_parts(profile, interview.reading, turns[len(to_learn) :])


def _learn(
    reading: Reading, turns: list[Turn], continuation: Turn, generator: torch.Generator
) -> tuple[dict[int, Tensor], list[Queries]]:
    """The value metrics, if there are gradients, and each turn's queries."""
    fisher: dict[int, Tensor] = {}
    queries = []
    try:
        for turn in stage("Taking gradients", turns):
            cache, by_layer = _with_gradients(reading, turn, generator)
            for layer, matrices in by_layer.items():
                fisher[layer] = fisher.get(layer, 0) + matrices
            queries.append(unrotated_queries(cache))
        for_answers = value_metrics(fisher, cache.state.sequences()[0].host)
        return _with_continuation(for_answers, reading, continuation, generator), queries
    except NoGradients as reason:
        logger.warning("The model gives no gradients (%s), so the profile does without them.", str(reason))
    model = reading.model
    caches = (prefill(model, reading.recording(), turn.fed.to(reading.ids)) for turn in stage("Taking queries", turns))
    return {}, [unrotated_queries(cache) for cache in caches]


def _with_continuation(
    for_answers: dict[int, Tensor], reading: Reading, continuation: Turn, generator: torch.Generator
) -> dict[int, Tensor]:
    """Mixed with the value metrics for continuing the text, which needs some heads that answers do not."""
    try:
        cache, fisher = _with_gradients(reading, continuation, generator)
    except NoGradients as reason:  # it is the longest turn, so it alone may run out of memory
        logger.warning("The text's continuation gives no gradients (%s), so only the answers' are used.", str(reason))
        return for_answers
    for_text = value_metrics(fisher, cache.state.sequences()[0].host)
    return {layer: metric.lerp(for_text[layer], _CONTINUATION_SHARE) for layer, metric in for_answers.items()}


def _with_gradients(
    reading: Reading, turn: Turn, generator: torch.Generator
) -> tuple[CompressedCache, dict[int, Tensor]]:
    """A cache that was fed the turn, and the turn's Fisher matrices."""
    cache = reading.recording()
    try:
        with quick_products(turn.fed.to(reading.ids)):
            return cache, fisher_matrices(cache, turn, generator)
    except NoGradients:  # perhaps the quick products are to blame, as in a layer that is checkpointed
        cache = reading.recording()
        return cache, fisher_matrices(cache, turn, generator)


@contextmanager
def evaluating(model: PreTrainedModel) -> Iterator[None]:
    """With no dropout, and with tensors that autograd can use, whatever the caller's modes."""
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
