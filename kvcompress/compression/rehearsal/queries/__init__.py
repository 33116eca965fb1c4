"""Step 1: collect queries, by replay (`retrieval.py`) and by shifting RoPE (`future_queries.py`)."""
