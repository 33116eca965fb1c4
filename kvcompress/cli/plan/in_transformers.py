"""A conversation's bytes under `enable`, and in our own server. All attention layers are compressed, windows too."""

from dataclasses import replace
from math import ceil

from kvcompress import tuning
from kvcompress.cache.hf.layer import _SLACK, _SPARE
from kvcompress.cache.hf.models import restarts_its_recurrence
from kvcompress.cache.state import CacheState
from kvcompress.cli.plan.footprints import (
    COMPRESSED,
    FP8,
    FULL,
    CachedLayer,
    Footprint,
    HostPlan,
    Scenario,
    compression_notes,
    readable,
)
from kvcompress.compression.budget import Budget
from kvcompress.compression.config import CompressionConfig, may_compress
from kvcompress.integrations.vllm.boundaries import longest_chunk, waiting_limit
from kvcompress.storage.history import BLOCK_TOKENS
from kvcompress.storage.layer import spare_capacity
from kvcompress.storage.offload import OffloadedCopy
from kvcompress.storage.offload.blocks import BLOCK_ROWS
from kvcompress.storage.quantiser import BITS

_ENTRY_BOOKKEEPING = 10  # bytes: two steps, a log-weight and a position
_BYTES_TO_READ_A_NUMBER = 4  # its code, the next layer's, and itself in 16 bits


def in_transformers(scenario: Scenario, state: CacheState) -> HostPlan:
    """`state` is that of a `CompressedCache` on the meta device, after a forward pass."""
    layers, config, tokens = scenario.layers, scenario.config, scenario.tokens
    recurrent = sum(each.nbytes for layer in layers for each in layer.convolutions + layer.states)

    def full(tokens: int, itemsize: int = 2) -> int:
        return recurrent + itemsize * sum(layer.token_numbers * layer.visible(tokens) for layer in layers)

    def exact(tokens: int) -> int:
        return recurrent + _buffer_bytes(layers, config, tokens) + tokens * (state.history.ids.itemsize + 1)

    ours = Footprint(COMPRESSED, full(tokens), exact(tokens))
    if may_compress(config, tokens):
        budget = Budget(replace(state.sequences()[0], config=config))
        budget.final_tokens = tokens
        if budget.total_bytes < full(tokens) - recurrent:
            try:
                budget.check_floor()
            except ValueError as error:
                return HostPlan(refusal=str(error))
            bookkeeping = budget.total_bytes - budget.bytes_for_entries
            floor = bookkeeping + budget.bytes_at(budget.num_protected, BITS[0], tokens)
            held = recurrent + max(budget.total_bytes, floor)
            waiting = _buffer_bytes(layers, config, min(tokens, waiting_limit(config, tokens)))
            most = max(held + waiting, exact(scenario.first_compressed))
            ours = Footprint(COMPRESSED, held, most, _working_bytes(scenario))

    notes = compression_notes(scenario, ours)
    if config.offload is not None and ours.working:
        ours, note = _with_offloading(scenario, ours)
        notes = (*compression_notes(scenario, ours), note)
    if restarts_its_recurrence(state.model):
        notes += ("It takes one prompt and its answer, but no second turn, which its recurrent layers would lose.",)
    stock = [Footprint(name, full(tokens, size), full(tokens, size)) for name, size in ((FULL, 2), (FP8, 1))]
    return HostPlan((*stock, ours), notes)


def _with_offloading(scenario: Scenario, ours: Footprint) -> tuple[Footprint, str]:
    """Add what a turn takes back and the layer that it reads, and describe the copy."""
    config = scenario.config
    assert config.offload is not None
    layers = [layer for layer in scenario.layers if layer.is_offloaded]
    taken = tuning.TAKEN_ENTRIES * sum(layer.heads * (layer.entry_numbers + _ENTRY_BOOKKEEPING) for layer in layers)
    rows = ceil(scenario.tokens / BLOCK_TOKENS) * BLOCK_ROWS
    reading = _BYTES_TO_READ_A_NUMBER * rows * max(layer.token_numbers for layer in layers)
    copy = rows * sum(layer.token_numbers for layer in layers)
    place = OffloadedCopy.empty(config.offload, config.offload_limit).place
    note = f"A conversation's offloaded copy takes {readable(copy)} in {place}, and up to a quarter more as it grows."
    if config.offload_limit is not None:
        note += f" The limit holds {(place.limit or 0) * 4 // (5 * copy):,} such copies."
    return Footprint(COMPRESSED, ours.held + taken, ours.most + taken, ours.working + reading), note


def _buffer_bytes(layers: list[CachedLayer], config: CompressionConfig, tokens: int) -> int:
    """Bound the uncompressed buffers when so many tokens wait. A window's buffer reaches a little past the window."""
    total = 0
    for layer in layers:
        buffered = min(tokens, layer.visible(tokens) + config.recent + _SLACK + _SPARE)
        total += 2 * layer.token_numbers * (buffered + spare_capacity(buffered))
    return total


def _working_bytes(scenario: Scenario) -> int:
    """Estimate it for as many layers of full attention as would hold a chunk's entries, of which windows drop some."""
    chunk = min(scenario.tokens, longest_chunk(scenario.config, scenario.sizes.chunk_tokens))
    numbers = sum(layer.token_numbers * layer.visible(chunk) for layer in scenario.layers)
    widest = max(scenario.layers, key=lambda layer: layer.token_numbers)
    return scenario.working_bytes(
        scenario.shape(widest, ceil(numbers / (chunk * widest.token_numbers))), scenario.sizes
    )
