"""What knows the insides of transformers: its releases, its models, its cache layers and its attention calls."""
