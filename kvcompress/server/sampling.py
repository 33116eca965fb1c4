"""A request's sampling fields as arguments of `generate()`."""

from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, LogitsProcessor

from kvcompress.server.protocol.fields import Request, Sampling

LOWEST_TEMPERATURE = 1e-5  # below it, decoding is greedy, since the scaled logits could overflow
_ONLY_FOR_SAMPLING = ("temperature", "top_k", "top_p", "min_p", "typical_p")


def sampling_options(request: Request, defaults: GenerationConfig) -> dict[str, Any]:
    """A request's own field overrides its `generation_config`, which overrides the checkpoint's `defaults`."""
    settings = request.generation_config
    options = settings.model_dump(include=set(Sampling.model_fields), exclude_none=True)
    if request.repeat_penalty is not None:
        options["repetition_penalty"] = request.repeat_penalty
    options |= request.model_dump(include=set(Sampling.model_fields), exclude_none=True)
    if options.get("top_k") == -1:
        options["top_k"] = 0

    if "temperature" in options:
        samples = options["temperature"] >= LOWEST_TEMPERATURE and settings.do_sample is not False
    else:
        samples = bool(defaults.do_sample if settings.do_sample is None else settings.do_sample)
    if not samples:
        options = {name: value for name, value in options.items() if name not in _ONLY_FOR_SAMPLING}
    return options | {"do_sample": samples}


class Penalties(LogitsProcessor):
    """OpenAI's additions to the logits: a bias for chosen tokens, and penalties on tokens that the answer repeats."""

    def __init__(self, prompt_length: int, bias: dict[int, float], frequency: float, presence: float) -> None:
        self.prompt_length = prompt_length
        self.biased_ids = torch.tensor(list(bias), dtype=torch.long)
        self.biases = torch.tensor(list(bias.values()))
        self.frequency = frequency
        self.presence = presence

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Adjust `scores [1, V]`, given the prompt and the answer so far as `input_ids [1, T]`."""
        answer = input_ids[:, self.prompt_length :]
        counts = torch.zeros_like(scores).scatter_add_(1, answer, torch.ones_like(answer, dtype=scores.dtype))
        scores = scores - self.frequency * counts - self.presence * (counts > 0)
        return scores.index_add(1, self.biased_ids.to(scores.device), self.biases.to(scores)[None])
