"""E3: whether errors grow when the model decodes from its own tokens."""
