"""What runs in each of vLLM's workers, beside the model. Start at `segment_manager.py`.

A prompt's steps record what its next compression needs (`chunk.py`). That compression (`compressing.py`) is a job,
which runs in slices between steps (`jobs.py`). It leaves a prefix (`prefixes.py`) in vLLM's own blocks (`pool.py`).
"""
