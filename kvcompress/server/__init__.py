"""An OpenAI-compatible server, with `enable` on its model. It needs the extra `serve`.

A request passes `gate`, is checked by its route in `protocol`, and becomes tokens in `prompts`. It waits its turn in
`engine`. `replies` reads the tokens that come out, and the route writes them in its own form. `app` joins these up.
"""
