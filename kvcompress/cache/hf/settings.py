"""Where `generate()` finds its settings."""

from typing import Any

from torch import nn


def setting(model: nn.Module, arguments: dict[str, Any], name: str) -> Any:
    """A setting of `generate()`: from its arguments, else from its generation config, else from the model's."""
    if arguments.get(name) is not None:
        return arguments[name]
    for config in (arguments.get("generation_config"), model.generation_config):
        if getattr(config, name, None) is not None:
            return getattr(config, name)
    return None
