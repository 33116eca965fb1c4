"""From messages to tokens, with nothing lost on the way."""
