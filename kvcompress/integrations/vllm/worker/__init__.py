"""What runs in each of vLLM's workers, beside the model. Start at `segment_manager.py`."""
