"""Who owns a stored prefix: one model, with its present weights and adapters, under one config."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache import saved
from kvcompress.cache.fingerprint import Checksums, adapters_digest, fingerprint, model_checksums
from kvcompress.cache.hf.host.weights import weight_reader
from kvcompress.cache.hf.models import modules_in, modules_with, unwrap
from kvcompress.compression.config import CompressionConfig
from kvcompress.prefix_cache.keys import config_text, first_layout_texts
from kvcompress.prefix_cache.misses import Origin

_TRUSTED: WeakKeyDictionary[PreTrainedModel, "ModelIdentity"] = WeakKeyDictionary()


@dataclass(frozen=True)
class ModelIdentity:
    """Its fields are part of every stored key, so what goes into them must not change."""

    checksums: Checksums
    adapters: str | None
    architecture: dict[str, Any]

    @classmethod
    def of(cls, model: PreTrainedModel) -> "ModelIdentity":
        """This reads every weight, unless the model is trusted."""
        if model in _TRUSTED:
            return _TRUSTED[model]
        adapters = adapters_digest(model, weight_reader(model))
        architecture = model.config.to_dict()
        for name in ("_name_or_path", "transformers_version"):  # these differ between copies of one model
            architecture.pop(name, None)
        if any(weight.is_meta for weight in _parameters(model)):  # offloaded weights may be out of reach
            architecture |= {"name": model.name_or_path, "adapters": adapters}
        return cls(model_checksums(model), adapters, architecture)

    def namespace(self, autocast: torch.dtype | None, config: str) -> bytes:
        """Return a digest of all that shapes a KV cache besides its tokens. `config` is a `config_text`."""
        return digest([self.checksums, self.adapters, self.architecture, autocast, config])


def trust_weights(model: PreTrainedModel) -> None:
    """Identify a model once and for all. Only a program that owns it, and never alters it, may call this."""
    model = unwrap(model)
    _TRUSTED[model] = ModelIdentity.of(model)


class Owner:
    """The model and the config of one call. The weights are read only when that is first needed."""

    def __init__(self, model: PreTrainedModel, config: CompressionConfig, origins: dict[bytes, Origin]) -> None:
        self._model = model
        self._config = config
        self._origins = origins  # by namespace, from earlier calls
        device = model.device.type
        autocasts = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        self._autocast = torch.get_autocast_dtype(device) if autocasts else None
        self._revision = _revision(model)

    @property
    def has_changed(self) -> bool:
        """Whether another thread has switched adapters or trained the model since the call began."""
        return _revision(self._model) != self._revision

    @cached_property
    def _identity(self) -> ModelIdentity:
        return ModelIdentity.of(self._model)

    @cached_property
    def namespace(self) -> bytes:
        return self._identity.namespace(self._autocast, config_text(self._config))

    @property
    def first_layout_namespaces(self) -> list[bytes]:
        return [self._identity.namespace(self._autocast, text) for text in first_layout_texts(self._config)]

    @property
    def origin(self) -> Origin:
        if self.namespace not in self._origins:
            sample = fingerprint(self._model, fetch_offloaded=True)
            config = saved.describe(self._config) | ({"offload": "on"} if self._config.offload else {})
            self._origins[self.namespace] = Origin.of(sample, self._identity.checksums, config)
        return self._origins[self.namespace]


def digest(described: list[Any]) -> bytes:
    return hashlib.sha256(json.dumps(described, default=repr).encode()).digest()


def _revision(model: PreTrainedModel) -> list[Any]:
    """Return what shows a change of the model without reading it: its adapters' state, and its weights' versions."""
    if model in _TRUSTED:
        return []
    versions = [weight._version for weight in _parameters(model) if not weight.is_inference()]  # noqa: SLF001
    adapted = modules_with(model, "adapter_layer_names")
    return [versions, [(x.disable_adapters, *x.active_adapters, *getattr(x, "merged_adapters", ())) for x in adapted]]


def _parameters(model: PreTrainedModel) -> list[Tensor]:
    return [x for module in modules_in(model) for x in vars(module)["_parameters"].values() if x is not None]
