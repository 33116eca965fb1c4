"""KV cache compression inside vLLM's engine. `engine_args` is the way in, and docs/vllm.md is the manual.

A long request's older tokens are in a compressed segment, and its newest tokens are uncompressed. Both lie in blocks of
vLLM's one pool. At a *compression boundary* the uncompressed tokens move into the segment (`boundaries.py`). A text
under `min_tokens` has none. Boundaries depend only on the request and on what it finds cached, so its answer does not
depend on its batch.

Each step of the engine goes like this:

1. In the scheduler's process, the `Planner` starts waiting requests from their longest compressed prefix and the exact
   blocks that follow it, and takes blocks for the next segment of each that has reached a boundary (`scheduler/`).
2. In each worker's process, the `SegmentManager` attends over all requests' segments and blocks (`worker/`).
3. It then works for a while on a compression. That request rests until it is done, and the scheduler frees its blocks.

The two sides exchange `messages.py`. Only `internals/` imports vLLM, and it connects both sides to the engine.
"""

from kvcompress.integrations.vllm.arguments import engine_args

__all__ = ["engine_args"]
