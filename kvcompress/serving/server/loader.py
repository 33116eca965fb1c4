"""Loading the served model. transformers sends this loader to a process of its own, which then generates."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from transformers import AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase
from transformers.cli.serving.model_manager import ModelLoader
from transformers.utils.logging import disable_progress_bar

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation import read_prompt
from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig
from kvcompress.hf.loading import blaming_the_hub, load_model, locate
from kvcompress.hf.models import position_limit, restarts_its_recurrence
from kvcompress.serving.enabling import enable
from kvcompress.serving.store.prefixes import PrefixStore


class CompressingLoader(ModelLoader):
    """Loads one model, whatever id it is asked for.

    Args:
        name: As for `load_model`.
        options: Go to `load_model`.
        config: How far and how to compress.
        make_store: Called in the model's process, since a store cannot be sent there.
    """

    def __init__(
        self,
        name: str | None,
        options: dict[str, Any],
        config: CompressionConfig,
        make_store: Callable[[], PrefixStore],
    ) -> None:
        super().__init__()
        self.name = name
        self.source = locate(name)
        self.options = options
        self.config = config
        self.make_store = make_store

    def load_config(self, model_id: str) -> Any:
        with blaming_the_hub(self.name, self.source):
            return super().load_config(str(self.source))

    def load_processor(self, model_id: str) -> PreTrainedTokenizerBase:
        """With a tokenizer in place of a processor, the server has no code that opens an image's path or address."""
        return AutoTokenizer.from_pretrained(self.source)

    def load_model_and_processor(
        self, model_id: str, on_progress: Callable[..., Any] | None = None
    ) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
        disable_progress_bar()
        try:
            model, tokenizer = load_model(self.name, **self.options)
            warm_up(model, self.config)
            enable(model, self.config, self.make_store())
        except Exception:
            # The server reports the error in one line. This logger would print a traceback before it.
            logging.getLogger(ModelLoader.__module__).disabled = True
            raise
        _log_to_standard_error()
        return model, tokenizer


def warm_up(model: PreTrainedModel, config: CompressionConfig) -> None:
    """Compress a text and go on from it, so that no request waits for kernels to compile or load."""
    length = SHORTEST_COMPRESSED + 32
    if length < (position_limit(model) or math.inf):
        ids = torch.arange(length, device=model.device)[None] % model.get_input_embeddings().num_embeddings
        cache = read_prompt(model, CompressedCache(model, config), ids[:, :SHORTEST_COMPRESSED])
        if not restarts_its_recurrence(model):
            read_prompt(model, cache, ids[:, :-1])
        read_prompt(model, cache, ids[:, : cache.get_seq_length() + 1])


def _log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s:     %(message)s"))  # as uvicorn's lines are
    logger = logging.getLogger("kvcompress")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
