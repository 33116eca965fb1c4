"""All that knows the insides of transformers: its releases, its attention hook, and its models."""
