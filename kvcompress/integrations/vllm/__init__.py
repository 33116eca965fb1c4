"""KV cache compression inside vLLM's engine. `engine_args` is the way in, and docs/vllm.md is the manual.

A request's KV cache lies in two places. Its older tokens are in a compressed segment, in memory that we manage, and its
newest tokens are uncompressed in vLLM's blocks. At a *compression boundary* the uncompressed tokens move into the
segment (`boundaries.py`). A text under `min_tokens` has none. Boundaries depend only on the request and on what it
finds cached, so its answer does not depend on its batch.

Each step of the engine goes like this:

1. In the scheduler's process, the `Planner` reserves bytes for the running requests, and starts waiting ones from their
   longest compressed prefix and the exact blocks that follow it (`scheduler/`).
2. In each worker's process, the `SegmentManager` attends over all requests' segments and blocks, with one kernel launch
   for each layer (`worker/`).
3. It then compresses the requests that have reached a boundary, and the scheduler frees their blocks.

The two sides exchange `messages.py`. Only `internals/` imports vLLM, and it connects both sides to the engine.
"""

from kvcompress.integrations.vllm.arguments import engine_args

__all__ = ["engine_args"]
