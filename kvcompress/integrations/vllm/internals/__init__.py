"""Every use of vLLM. Little of it is a public interface, so this folder is for the one release named in `arguments.py`.

vLLM loads three classes by the names that `configuring.py` gives it, and only in an engine that `engine_args` set up:

- `Scheduler` asks the `Planner` where each request starts and how far it may go. It lends segments their blocks.
- `KvcompressConnector` reports stored prefixes to the scheduler, and carries messages between it and the workers.
- `Worker` gives the model our attention back end, sets working memory aside, and drives the `SegmentManager`.
"""
