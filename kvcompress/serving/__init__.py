"""Ways to use the cache that hide its handling from the caller."""
