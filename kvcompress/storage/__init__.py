"""What a cache holds: pairs, their pages, and the token history. Nothing here knows transformers."""
