"""An OpenAI-compatible server for a model with a compressed KV cache. It needs the extra `serve`.

A request passes the checks in `gate`, is validated in `protocol`, and is tokenised in `prompts`. It then waits its turn
in `engine`, which runs one request at a time. `replies` parses the generated tokens, and `protocol` writes the result
in the route's format. `app` joins these up.
"""
