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
from kvcompress.calibration.passages import CALIBRATION_LENGTH, choose_passages
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import logger, stage
from kvcompress.calibration.question_generation import QuestionGenerator
from kvcompress.calibration.question_queries import queries_without_rope, sample_queries
from kvcompress.calibration.turns import Turn
from kvcompress.compression.profiles.profile import Profile
from kvcompress.compression.queries import Queries
from kvcompress.storage.tensors import without_autocast

_QUESTIONS = 15  # Every third one is held back for the check.
_CHECKED = 24  # The first tokens of the text's continuation, which are for the check.
_LEARNED = 96  # The tokens after those, which are for gradients.
_CONTINUATION_SHARE = 0.3  # The continuation's weight in the value metrics. The answers have the rest.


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
        return _calibrate(model, tokenizer, passages)


def _calibrate(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, passages: list[str]) -> Profile:
    # 1. The model prefills a text, writes questions about it, and answers them.
    asker = QuestionGenerator(model, tokenizer, passages, CALIBRATION_LENGTH - _LEARNED, _CHECKED + _LEARNED)
    questions = asker.questions(_QUESTIONS)
    to_check = [*questions[1::3], asker.continuation[:_CHECKED]]
    to_learn = [*questions[::3], *questions[2::3], *asker.other_requests()]
    turns = asker.answers(to_learn + to_check)
    # 2. Most of those turns are replayed, for their gradients and their queries. The text's continuation is too.
    generator = torch.Generator().manual_seed(0)
    continuation = Turn(asker.continuation[:_CHECKED], asker.continuation[_CHECKED:], torch.empty(0))
    metrics, queries = _learn(asker.prefilled, turns[: len(to_learn)], continuation, generator)
    profile = Profile(sample_of(model), metrics, sample_queries(model, queries, generator))
    # 3. The others show whether that helps.
    return helpful_parts(profile, asker.prefilled, turns[len(to_learn) :])


def _learn(
    prefilled: PrefilledText, turns: list[Turn], continuation: Turn, generator: torch.Generator
) -> tuple[dict[int, Tensor], list[Queries]]:
    """Return the value metrics, which are empty if there are no gradients, and each turn's queries."""
    fisher: dict[int, Tensor] = {}
    queries = []
    try:
        for turn in stage("Taking gradients", turns):
            cache, by_layer = _with_gradients(prefilled, turn, generator)
            for layer, matrices in by_layer.items():
                fisher[layer] = fisher.get(layer, 0) + matrices
            queries.append(queries_without_rope(cache))
        for_answers = value_metrics(fisher, cache.state.sequences()[0].host)
        return _with_continuation(for_answers, prefilled, continuation, generator), queries
    except NoGradients as reason:
        logger.warning("The model gives no gradients (%s), so the profile does without them.", str(reason))
    fed = (turn.fed.to(prefilled.ids) for turn in stage("Taking queries", turns))
    return {}, [queries_without_rope(prefill(prefilled.model, prefilled.recording(), ids)) for ids in fed]


def _with_continuation(
    for_answers: dict[int, Tensor], prefilled: PrefilledText, continuation: Turn, generator: torch.Generator
) -> dict[int, Tensor]:
    """Mix in the value metrics for continuing the text, because that needs some heads that answers do not."""
    try:
        cache, fisher = _with_gradients(prefilled, continuation, generator)
    except NoGradients as reason:  # It is the longest turn, so it alone may run out of memory.
        logger.warning("The text's continuation gives no gradients (%s), so only the answers' are used.", str(reason))
        return for_answers
    for_text = value_metrics(fisher, cache.state.sequences()[0].host)
    return {layer: metric.lerp(for_text[layer], _CONTINUATION_SHARE) for layer, metric in for_answers.items()}


def _with_gradients(
    prefilled: PrefilledText, turn: Turn, generator: torch.Generator
) -> tuple[CompressedCache, dict[int, Tensor]]:
    """Return a cache that was fed the turn, and the turn's Fisher matrices."""
    cache = prefilled.recording()
    try:
        with quick_products(turn.fed.to(prefilled.ids)):
            return cache, fisher_matrices(cache, turn, generator)
    except NoGradients:  # The quick products may be to blame, as they are in a checkpointed layer.
        cache = prefilled.recording()
        return cache, fisher_matrices(cache, turn, generator)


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
