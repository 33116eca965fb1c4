"""kvcompress inside vLLM, beside stock vLLM with its prefix caching on. docs/results.md has the figures."""
