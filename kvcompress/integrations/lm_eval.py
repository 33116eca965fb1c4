"""lm-evaluation-harness with a compressed KV cache. It needs the extra `lm-eval`, and takes the harness's arguments:

python -m kvcompress.integrations.lm_eval --model kvcompress --model_args pretrained=MODEL,memory=1/16 --tasks TASK
"""

import copy
import logging
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import torch
from lm_eval.api.registry import register_model
from lm_eval.models.huggingface import HFLM
from tqdm import tqdm

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs, prefill_prompt
from kvcompress.compression.config import CompressionConfig, interval_after
from kvcompress.experiments.comparison.counts import CompressionCounts
from kvcompress.experiments.decoding import open_loop

# The words with which the questions of RULER's tasks begin. kvpress's leaderboard cuts its prompts at the same places.
_RULER_QUESTIONS = "|".join(
    [
        "What (is|are all) the special magic",
        "Question: Find all variables",
        "Question: What are the 10 most common words",
        "Question: Do not provide any explanation",
        "Answer the question based on the given documents",
    ]
)

logger = logging.getLogger("kvcompress.integrations.lm_eval")  # `__name__` is "__main__" on the command line
harness_logger = logging.getLogger("lm_eval.kvcompress")  # the harness shows only its own loggers' INFO


@register_model("kvcompress")
class CompressedLM(HFLM):
    """The harness's `hf` model with a compressed KV cache. It also takes `compression=config`, or the config's fields.

    The default size is `memory="1/8"`. A short prompt is compressed too, unless you give `min_tokens`.

    By default the whole prompt is compressed, question included. With `question_start="Question:"`, only the text
    before the last "Question:" is compressed, and the rest is prefilled afterwards, so the method cannot see the
    question. The value is a regular expression, in which `^` matches at the start of any line, or "ruler" for RULER's
    tasks. On the command line, write a comma as `\\x2c`.

    `offload` serves only tasks that generate their answers.

    For each kind of request, the log says how many were compressed and how far. So do the harness's results, under
    `config["kvcompress"]`. With several processes, each logs its own requests, and the results have the first's.
    """

    def __init__(
        self,
        pretrained: Any,
        compression: CompressionConfig | None = None,
        *,
        question_start: str | None = None,
        **options: Any,
    ) -> None:
        self.question_start = None if question_start is None else _compile(question_start)
        if self.question_start and str(options.get("batch_size") or 1) != "1":
            raise ValueError("question_start cuts each prompt at a place of its own. Use --batch_size 1.")
        self.counts = CompressionCounts()  # of the last call, such as `generate_until`
        self._evaluation: dict[str, CompressionCounts] = {}  # by kind of request
        self._is_evaluation_over = False
        settings = {field.name: options.pop(field.name) for field in fields(CompressionConfig) if field.name in options}
        if compression and settings:
            raise ValueError(f"Both compression and {', '.join(settings)} were given. Put all settings in one.")
        self.compression = compression or CompressionConfig(**settings)
        super().__init__(pretrained, **options)
        CompressedCache(self.model, self.compression)  # refuses an unsupported model before any task loads

    def loglikelihood(self, requests: list[Any], disable_tqdm: bool = False) -> list[tuple[float, bool]]:
        with self._reporting("loglikelihood"):
            return super().loglikelihood(requests, disable_tqdm)

    def loglikelihood_rolling(self, requests: list[Any], disable_tqdm: bool = False) -> list[float]:
        with self._reporting("loglikelihood_rolling", "windows"):  # a long text is scored in windows of `max_length`
            return super().loglikelihood_rolling(requests, disable_tqdm)

    def generate_until(self, requests: list[Any], disable_tqdm: bool = False) -> list[str]:
        with self._reporting("generate_until"):
            return super().generate_until(requests, disable_tqdm)

    def get_model_info(self) -> dict[str, Any]:
        """The harness calls this at the end of an evaluation, and saves it with the results."""
        self._is_evaluation_over = True
        counts = {kind: each.summary() for kind, each in self._evaluation.items()}
        return super().get_model_info() | {"kvcompress": counts}

    @contextmanager
    def _reporting(self, kind: str, unit: str = "requests") -> Iterator[None]:
        if self._is_evaluation_over:
            self._evaluation.clear()
            self._is_evaluation_over = False
        self.counts = self._evaluation[kind] = CompressionCounts(unit)
        yield
        log = logger.warning if self.counts.uncompressed else harness_logger.info
        log("%s: %s", kind, self.counts)

    def _model_generate(self, context: torch.Tensor, max_length: int, stop: list[str], **options: Any) -> torch.Tensor:
        cache = CompressedCache(self.model, self.compression)
        if self.question_start:
            with self._autocast():
                prefill_prompt(self.model, cache, context[:, : self._tokens_to_compress(context[0].tolist())])
        with self.counts.watching(cache, len(context)):
            return super()._model_generate(context, max_length, stop, **options, **cache_kwargs(self.model, cache))

    def _tokens_to_compress(self, prompt: list[int]) -> int:
        """The number of tokens that lie wholly before the question. With no `question_start`, all but the last do."""
        if self.question_start is None:
            return len(prompt) - 1

        def text_of(count: int) -> str:
            return self.tokenizer.decode(prompt[:count], clean_up_tokenization_spaces=False)

        text = text_of(len(prompt))
        starts = [match.start() for match in self.question_start.finditer(text)]
        count = bisect_right(range(len(prompt)), max(starts, default=-1), key=lambda count: len(text_of(count))) - 1
        if set(prompt[: max(0, count)]) <= set(self.tokenizer.all_special_ids):
            raise ValueError(
                f"question_start={self.question_start.pattern!r} matches nowhere after the start of the prompt that "
                f"ends {text[-200:]!r}. Give the words with which this task's questions begin, or if it has none, as "
                "with perplexity, leave question_start out."
            )
        return count

    def _autocast(self) -> torch.autocast:
        dtype = self.mixed_precision_dtype
        return torch.autocast(self.device.type, dtype, enabled=dtype is not None)

    def _loglikelihood_tokens(
        self, requests: list[Any], disable_tqdm: bool = False, override_bs: int | None = None
    ) -> list[tuple[float, bool]]:
        """Compress each context, and then score its continuation.

        The harness's own class scores in one pass, which no eviction could affect. A long continuation, as in a
        perplexity task, is prefilled in chunks, and so is compressed as it goes.
        """
        if self.compression.offload is not None:
            raise ValueError(
                "This task scores a given continuation in one pass, which would read the offloaded copy and flatter "
                "it. Drop offload, or choose a task that generates its answers."
            )
        with self._autocast():
            return self._scored(requests, disable_tqdm)

    def _scored(self, requests: list[Any], disable_tqdm: bool) -> list[tuple[float, bool]]:
        results = []
        cached_ids = None
        cache = CompressedCache(self.model, self.compression)
        for key, context, continuation in tqdm(requests, "Compressed log-likelihoods", disable=disable_tqdm):
            if len(continuation) > self.max_length:
                raise ValueError(f"A continuation of {len(continuation)} tokens is over max_length. Raise that.")
            prompt = context[len(continuation) - self.max_length - 1 :]
            to_compress = prompt[: self._tokens_to_compress(prompt)]
            if to_compress != cached_ids:  # the choices of one question come one after another
                cached_ids = to_compress
                cache = CompressedCache(self.model, self.compression)
                if to_compress:
                    prefill_prompt(self.model, cache, torch.tensor([to_compress], device=self.device))
            rest = torch.tensor([prompt[len(to_compress) :] + continuation[:-1]])
            own_cache = copy.deepcopy(cache)
            with self.counts.watching(own_cache):
                logits = open_loop(self.model, own_cache, rest, interval_after(self.compression, 0))
            log_probs = logits[0, -len(continuation) :].float().log_softmax(1)  # [T, vocab]
            targets = torch.tensor(continuation, device=log_probs.device)
            log_likelihood = log_probs.gather(1, targets[:, None]).sum().item()
            is_greedy = bool((log_probs.argmax(1) == targets).all())
            results.append((log_likelihood, is_greedy))
            if key is not None:
                self.cache_hook.add_partial("loglikelihood", key, results[-1])
        return results


def _compile(question_start: object) -> re.Pattern[str]:
    pattern = _RULER_QUESTIONS if str(question_start).lower() == "ruler" else str(question_start)
    try:
        compiled = re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise ValueError(f"question_start={pattern!r} is not a regular expression: {error}. Escape it.") from None
    if compiled.fullmatch(""):
        raise ValueError(f"question_start={pattern!r} matches anywhere. Give the words with which a question begins.")
    return compiled


if __name__ == "__main__":
    from lm_eval.__main__ import cli_evaluate

    cli_evaluate()
