"""What we add to vLLM's HTTP server."""
