"""`kvcompress plan`: what compression would gain for a model, from its config alone.

The model is built on torch's meta device, where a tensor has a shape but no numbers, and a few tokens run through it
(`skeleton.py`). That gives the shapes of its weights and of its KV cache, whatever its family. Each host's own rules
then say whether it takes the model, and how many bytes a conversation holds (`in_transformers.py`, `in_vllm.py`).
"""
