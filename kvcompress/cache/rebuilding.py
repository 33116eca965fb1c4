"""Making a cache of a text's first tokens from its offloaded copy, with no prefill.

Nothing of an earlier compression is used, because that was fitted to the later tokens too.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

from kvcompress.cache.hf import compat
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cache.saved import layer_devices
from kvcompress.cache.state import CacheState
from kvcompress.compression.compress import compress_sequences
from kvcompress.compression.offload.offloading import cropped
from kvcompress.compression.offload.whole_text import WholeText
from kvcompress.storage.history import History
from kvcompress.storage.offload import OffloadedCopy, OffloadError
from kvcompress.storage.segment import Segment


def can_rebuild(state: CacheState) -> bool:
    """Whether a copy has all that this model's layers hold. It has no recurrent states, windows or indexers' keys."""
    return all(
        isinstance(layer, CompressedLayer)
        and layer.is_offloaded
        and layer.indexer is None
        and not compat.is_recurrent(layer)
        for layer in state.layers
    )


def rebuild(state: CacheState, history: History, copies: Sequence[OffloadedCopy]) -> None:
    """Let the state hold the tokens of `history`, which each sequence's copy has. If that fails, it stays as it was."""
    fresh = copy.copy(state)
    fresh.reset()
    seqs = list(range(history.batch_size))
    fresh.history = replace(history, predictors=(None,) * len(seqs), compressed_at=(0,) * len(seqs), carryover=None)
    fresh.copies = tuple(copies)
    longest = max(copies, key=lambda own: own.tokens)
    for index, (layer, device) in enumerate(zip(fresh.layers, layer_devices(state), strict=True)):
        like = longest.span([index], 0, 1, device, state.layers[index].dtype or state.model.dtype)
        layer.lazy_initialization(*(vectors.expand(len(seqs), -1, -1, -1) for vectors in like))
        layer.num_compressed = history.seen

    with fresh.outside_the_model():
        texts = [WholeText.of(seq) for seq in fresh.sequences()]
        segments, fresh.history = compress_sequences([*texts], seqs) or (None, fresh.history)
        if segments is None:  # the text is short enough to keep whole
            segments = (
                (index, Segment.join_sequences([text.segment_with(text.entries(index), index) for text in texts]))
                for index in fresh.compressed_layers
            )
        fresh.store(list(segments), min(state.config.recent, history.seen))
    fresh.schedule = replace(state.schedule, waiting=(0,) * len(seqs), provisional=frozenset())
    fresh.listener = state.listener
    vars(state).update(vars(fresh))


def crops_any_number(state: CacheState) -> bool:
    return state.copies is not None and state.mrope_module is None and can_rebuild(state)


def crop(state: CacheState, count: int) -> None:
    """Forget the last tokens. If some head has evicted any of them, compress the rest anew from the copies."""
    seen = state.history.seen
    if state.copies is None or not state.most_to_crop < count < seen or not crops_any_number(state):
        return state.crop(count)
    history = state.history.cropped(seen - count)
    try:
        rebuild(state, history, cropped(state.copies, history))
    except OffloadError as error:
        state.offloading.lose(error)
        state.crop(count)  # which refuses
