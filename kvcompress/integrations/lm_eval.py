"""lm-evaluation-harness with a compressed cache. Needs the extra `lm-eval`. Takes the harness's own arguments:

python -m kvcompress.integrations.lm_eval --model kvcompress --model_args pretrained=MODEL,memory=1/16 --tasks TASK
"""

import copy
from dataclasses import fields
from typing import Any

import torch
from lm_eval.api.registry import register_model
from lm_eval.models.huggingface import HFLM
from tqdm import tqdm

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation import cache_kwargs, read_prompt
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.decoding import open_loop


@register_model("kvcompress")
class CompressedLM(HFLM):
    """Takes `compression=config` or the fields of `CompressionConfig`, beside the arguments of the harness's `hf`."""

    def __init__(self, pretrained: Any, compression: CompressionConfig | None = None, **options: Any) -> None:
        settings = {field.name: options.pop(field.name) for field in fields(CompressionConfig) if field.name in options}
        if compression and settings:
            raise ValueError(f"Both compression and {', '.join(settings)} were given. Put all settings in one.")
        self.compression = compression or CompressionConfig(**settings)
        super().__init__(pretrained, **options)
        CompressedCache(self.model, self.compression)  # refuses an unsupported model before any task loads

    def _model_generate(self, context: torch.Tensor, max_length: int, stop: list[str], **options: Any) -> torch.Tensor:
        cache = CompressedCache(self.model, self.compression)
        return super()._model_generate(context, max_length, stop, **options, **cache_kwargs(self.model, cache))

    def _loglikelihood_tokens(
        self, requests: list[Any], disable_tqdm: bool = False, override_bs: int | None = None
    ) -> list[tuple[float, bool]]:
        """The stock class scores in one pass, which no eviction could affect. Here the context is compressed first.

        A long continuation, as in a perplexity task, is fed in chunks, and so is compressed as it goes.
        """
        dtype = self.mixed_precision_dtype
        with torch.autocast(self.device.type, dtype, enabled=dtype is not None):
            return self._scored(requests, disable_tqdm)

    def _scored(self, requests: list[Any], disable_tqdm: bool) -> list[tuple[float, bool]]:
        results = []
        cached_ids = None
        cache = None
        for key, context, continuation in tqdm(requests, "Compressed log-likelihoods", disable=disable_tqdm):
            if len(continuation) > self.max_length:
                raise ValueError(f"A continuation of {len(continuation)} tokens is over max_length. Raise that.")
            *head, last = context[len(continuation) - self.max_length - 1 :]
            if head != cached_ids:  # the choices of one question come in a row
                cached_ids = head
                cache = CompressedCache(self.model, self.compression)
                if head:
                    read_prompt(self.model, cache, torch.tensor([head], device=self.device))
            fed = torch.tensor([[last, *continuation[:-1]]])
            logits = open_loop(self.model, copy.deepcopy(cache), fed, self.compression.interval)[0]
            log_probs = logits.float().log_softmax(1)  # [T, vocab]
            targets = torch.tensor(continuation, device=log_probs.device)
            log_likelihood = log_probs.gather(1, targets[:, None]).sum().item()
            is_greedy = bool((log_probs.argmax(1) == targets).all())
            results.append((log_likelihood, is_greedy))
            if key is not None:
                self.cache_hook.add_partial("loglikelihood", key, results[-1])
        return results


if __name__ == "__main__":
    from lm_eval.__main__ import cli_evaluate

    cli_evaluate()
