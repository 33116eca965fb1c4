"""Keeping vLLM's prefill from overwriting a running recurrent state.

Under prefix caching, a step exports a state from its middle into the block before the running one. If the scheduler
does not want that state, it has put the null block there. But with drafts, that column may have held a draft's block,
which has now become the running one, and a worker's table is only ever appended to. So the worker has the running
block in both columns. We skip that export. The scheduler has no block in that column, so it publishes none.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor
from vllm.model_executor.layers.mamba.checkpoint import MambaPrefillCheckpointMetadata
from vllm.v1.attention.backends.utils import NULL_BLOCK_ID


def spare_running_states(runner: Any) -> None:
    """Alter this runner's builders, and no other engine's."""
    builders = (each for groups in runner.attn_groups for group in groups for each in group.metadata_builders)
    for builder in builders:
        if (exports := getattr(builder, "checkpoint_builder", None)) is not None:
            exports.build = partial(_build, exports.build)


class _Exports(MambaPrefillCheckpointMetadata):
    def regather_state_indices(self, block_table: Tensor) -> Any:
        """vLLM builds for one KV cache group, and calls this for each other group of the same kind."""
        exports = super().regather_state_indices(block_table)
        is_running = exports.state_indices == block_table[self.request_rows, self.block_cols + 1]
        return replace(exports, state_indices=exports.state_indices.masked_fill(is_running, NULL_BLOCK_ID))


def _build(stock: Callable[..., Any], common: Any, request_rows: list[int]) -> Any:
    exports = stock(common, request_rows)
    return None if exports is None else _Exports(**vars(exports)).regather_state_indices(common.block_table_tensor)
