"""What runs in the process of vLLM's scheduler. It holds no KV entries. Start at `planner.py`."""
