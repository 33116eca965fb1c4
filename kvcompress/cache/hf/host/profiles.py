"""Checking that a profile was made for the transformers model that uses it."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.hf.host.weights import weight_reader
from kvcompress.cache.hf.models import bodies, text_config
from kvcompress.cache.hf.ranks import Ranks, local
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.compression.profiles.profile import ModelSample

# The digests of the profiles that fit each model. We remember them because a check waits for the device, and every
# call of `generate` makes a new KV cache.
_FITTING: WeakKeyDictionary[PreTrainedModel, set[str]] = WeakKeyDictionary()


def sample_of(model: PreTrainedModel) -> ModelSample:
    name = model.name_or_path or type(model).__name__
    return ModelSample.of(name, text_config(model).num_hidden_layers, _weights(model))


def check_profile(model: PreTrainedModel, config: CompressionConfig, afresh: bool = False) -> None:
    """Refuse another model's profile. Only a check `afresh` notices that the weights have changed since the last."""
    if afresh:
        _FITTING.pop(model, None)
    profile = profile_of(config)
    if profile is not None and profile.digest not in _FITTING.get(model, ()):
        every_process = Ranks(model, layer=0, local_heads=0)
        profile.model.check(_weights(model), text_config(model).num_hidden_layers, every_process)
        _FITTING.setdefault(model, set()).add(profile.digest)


def _weights(model: PreTrainedModel) -> Iterator[tuple[str, Tensor]]:
    read = weight_reader(model)
    for name, weight in bodies(model)[-1].named_parameters():
        values = read(weight)
        if values is not None:
            yield name, local(values.detach())
