"""What a compressed KV cache holds: entries, the segments that pack them, and the token history."""
