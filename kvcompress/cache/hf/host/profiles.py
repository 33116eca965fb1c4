"""Checking that a profile was made for the transformers model that uses it."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary, ref

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.hf.host.weights import weight_reader
from kvcompress.cache.hf.models import bodies, text_config
from kvcompress.cache.hf.ranks import Ranks, local
from kvcompress.compression.config import CompressionConfig, profile_of
from kvcompress.compression.profiles.profile import ModelSample


class _Checked:
    """The profiles that fit a model. We remember them because a check waits for the device."""

    def __init__(self, model: PreTrainedModel) -> None:
        self.digests: set[str] = set()
        watched = [weight for _, weight in _parameters(model) if not weight.is_meta and not weight.is_inference()]
        self._versions = [(ref(weight), weight._version) for weight in watched]  # noqa: SLF001

    def is_current(self) -> bool:
        """Whether no weight has been replaced or written to since. A write through `.data` leaves no such trace."""
        return all(getattr(weight(), "_version", None) == version for weight, version in self._versions)


_CHECKED: WeakKeyDictionary[PreTrainedModel, _Checked] = WeakKeyDictionary()


def sample_of(model: PreTrainedModel) -> ModelSample:
    name = model.name_or_path or type(model).__name__
    return ModelSample.of(name, text_config(model).num_hidden_layers, _weights(model))


def forget_checks(model: PreTrainedModel) -> None:
    _CHECKED.pop(model, None)


def check_profile(model: PreTrainedModel, config: CompressionConfig, afresh: bool = False) -> None:
    """Refuse another model's profile. With `afresh`, no earlier check is trusted."""
    if afresh:
        forget_checks(model)
    profile = profile_of(config)
    if profile is None:
        return
    if model not in _CHECKED or not _CHECKED[model].is_current():
        _CHECKED[model] = _Checked(model)
    if profile.digest not in _CHECKED[model].digests:
        every_process = Ranks(model, layer=0, local_heads=0)
        profile.model.check(_weights(model), text_config(model).num_hidden_layers, every_process)
        _CHECKED[model].digests.add(profile.digest)


def _parameters(model: PreTrainedModel) -> list[tuple[str, Tensor]]:
    """Return the decoder's parameters, and those of the output embedding unless it is tied."""
    found: list[tuple[str, Tensor]] = list(bodies(model)[-1].named_parameters())
    seen = {id(weight) for _, weight in found}
    head = getattr(model, "lm_head", None) or model.get_output_embeddings()
    if head is not None:
        found += [(name, weight) for name, weight in head.named_parameters("lm_head") if id(weight) not in seen]
    return found


def _weights(model: PreTrainedModel) -> Iterator[tuple[str, Tensor]]:
    read = weight_reader(model)
    for name, weight in _parameters(model):
        values = read(weight)
        if values is not None:
            yield name, local(values.detach())
