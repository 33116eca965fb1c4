"""transformers' OpenAI-compatible server, with `enable` on its model. It needs the extra `serve`."""
