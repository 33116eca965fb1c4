"""An OpenAI-compatible server for a model with a compressed KV cache. It needs the extra `serve`.

A request passes the checks in `gate`, is validated in `protocol`, and is tokenised in `planning`. It then waits its
turn in `engine`, which runs one request at a time. `reply` parses the generated tokens, and `protocol.writers` gives
the result the route's format. `routes` and `app` join these up.
"""
