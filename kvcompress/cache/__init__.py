"""The transformers side: the cache, its storage, and the hook that feeds it."""
