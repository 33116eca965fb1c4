"""Reading the weights that accelerate has offloaded. The model holds them on the meta device, with no values."""

from collections.abc import Callable
from functools import cache

from torch import Tensor, nn

# It returns a parameter's values, or None if they are out of reach.
WeightReader = Callable[[Tensor], Tensor | None]


def read_in_memory(weight: Tensor) -> Tensor | None:
    return None if weight.is_meta else weight


def fetching_reader(model: nn.Module) -> WeightReader:
    """Return a reader that also reads offloaded weights. Fetching them all costs as much as a forward pass."""

    @cache
    def names() -> dict[int, str]:
        return {id(weight): name for name, weight in (*model.named_parameters(), *model.named_buffers())}

    def read(weight: Tensor) -> Tensor | None:
        if not weight.is_meta:
            return weight
        fetched = fetch(model, names()[id(weight)]) if id(weight) in names() else None
        return None if fetched is None else fetched.to(weight.dtype)  # a checkpoint on disk may be in another dtype

    return read


def fetch(root: nn.Module, name: str) -> Tensor | None:
    """Return an offloaded tensor, by its name under `root`.

    Its own module's hook holds it, or under `preload_module_classes` the hook of a module above.
    """
    parts = name.split(".")
    for depth in reversed(range(len(parts))):
        outer_hook = getattr(root.get_submodule(".".join(parts[:depth])), "_hf_hook", None)
        for hook in getattr(outer_hook, "hooks", [outer_hook]):
            if getattr(hook, "offload", False):
                return hook.weights_map.get(".".join(parts[depth:]))
    return None
