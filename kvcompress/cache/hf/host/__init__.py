"""A transformers model as the `Host` of a compression. Start at `transformers_host.py`."""
