"""What compression needs of the model in vLLM's runner: forward passes of our own, and some of its weights."""

# ruff: noqa: SLF001

import re
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.distributed import get_tp_group
from vllm.forward_context import set_forward_context
from vllm.model_executor.models.interfaces import requires_raw_input_tokens

from kvcompress.attention import batch
from kvcompress.attention.softmax import Softmax
from kvcompress.compression.host.interface import Ranks
from kvcompress.compression.host.output_metric import OUTPUT_PROJECTIONS, first_output
from kvcompress.integrations.vllm.fingerprint import model_digest
from kvcompress.integrations.vllm.internals.attention import Steps, attend_unrecorded
from kvcompress.integrations.vllm.internals.configuring import check_heads, model_refusal, settings_of
from kvcompress.integrations.vllm.internals.exports import spare_running_states
from kvcompress.integrations.vllm.internals.layers import ModelLayers
from kvcompress.integrations.vllm.internals.recurrence import Recurrence
from kvcompress.integrations.vllm.internals.weights import language_model_of
from kvcompress.integrations.vllm.worker.checkpoints import states_in
from kvcompress.integrations.vllm.worker.host import LayerAttention, Start
from kvcompress.integrations.vllm.worker.layers import AttentionLayer, RecurrentLayer
from kvcompress.integrations.vllm.worker.segment_manager import SegmentManager

T = TypeVar("T")


class TensorParallelRanks:
    def __init__(self) -> None:
        self.group = get_tp_group()
        self.rank = self.group.rank_in_group
        self.count = self.group.world_size

    def gather(self, value: T) -> list[T]:
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value, self.group.cpu_group)
        return values


class RunnerModel:
    """`Model` in `worker/host.py` describes its members. Those that concern blocks work once vLLM has made these."""

    def __init__(self, runner: Any, vllm_config: VllmConfig) -> None:
        self.runner = runner
        self.vllm_config = vllm_config
        self.module = runner.get_model()
        self.language_model = language_model_of(self.module)
        self.config = vllm_config.model_config.hf_text_config
        self.max_model_len = vllm_config.model_config.max_model_len
        self.device = runner.device
        self.ranks: Ranks = TensorParallelRanks()

        if not type(runner.model_state).prepare_inputs.__module__.startswith("vllm.v1.worker."):
            raise model_refusal("inputs besides its tokens and positions: rehearsal cannot make those")
        layers = self._layers = ModelLayers(self.language_model, vllm_config)
        self.shape = layers.shape(self.ranks.count)
        self.compressed_names = [layer.layer_name for layer in layers.compressed.values()]
        self.draft_names = [layer.layer_name for layer in layers.drafts]
        self.indices = list(layers.compressed)
        all_heads = vllm_config.model_config.model_arch_config[self.indices[0]].total_num_kv_heads
        check_heads(settings_of(vllm_config), self.shape, self.indices, all_heads)

        paths = {index: layers.paths[index] for index in self.indices}
        part = self.language_model.get_submodule
        self._parents = {index: part(path.rpartition(".")[0]) for index, path in paths.items()}
        self.decoder_blocks = {index: part(re.sub(r"(\.\d+)\.\D*$", r"\1", path)) for index, path in paths.items()}
        self._lm_head = _unadapted(getattr(self.language_model, "lm_head", None))
        is_readable = hasattr(self._lm_head, "shard_indices") and _plain_weight(self._lm_head) is not None
        self.output_embedding: Callable[[Tensor], Tensor] | None = self._rows_of_lm_head if is_readable else None
        self._before_forward: dict[str, Callable[[], None]] = {}  # by request

    @cached_property
    def attention_layers(self) -> list[AttentionLayer]:
        layers = self._layers
        return [self._described(layer, index, layers.owner(index)) for index, layer in layers.attention.items()]

    @cached_property
    def recurrent_layers(self) -> list[RecurrentLayer]:
        groups = self.runner.kv_cache_config.kv_cache_groups
        found = ((self._groups[name], layer) for name, layer in self._layers.recurrent.items())
        return [RecurrentLayer(group, tuple(layer.kv_cache), groups[group].block_size) for group, layer in found]

    def block_ids(self, request: str) -> list[Tensor]:
        row = self.runner.req_states.req_id_to_index[request]
        return [getattr(table, "gpu", table)[row] for table in self.runner.block_tables.block_tables]

    def before_forward(self, request: str, action: Callable[[], None]) -> None:
        self._before_forward[request] = action

    def connect(self, manager: SegmentManager) -> None:
        """From now on, the runner's forward passes attend to the manager's segments."""
        groups = self.runner.kv_cache_config.kv_cache_groups
        ours = groups[self._groups[self.compressed_names[0]]].manager_config
        steps = Steps(manager, self.runner.max_num_reqs, self.device, has_drafter=bool(self._layers.drafts))
        drafts = [self._described(layer, -1, -1) for layer in self._layers.drafts]
        modules = [*self._layers.attention.values(), *self._layers.drafts]
        for module, layer in zip(modules, [*self.attention_layers, *drafts], strict=True):
            attention = module.impl
            attention.steps = steps
            attention.has_segments = layer.owner in self.indices
            attention.frees_blocks = groups[layer.group].manager_config == ours
            attention.attend = self._attention_of(layer, manager)

        if self.vllm_config.num_speculative_tokens:
            spare_running_states(self.runner)
        state = self.runner.model_state
        state.prepare_attn = _after(steps.begin, state.prepare_attn)
        state.preprocess_state = _after(self._prepare_requests, state.preprocess_state)

    def _attention_of(self, layer: AttentionLayer, manager: SegmentManager) -> Callable[..., None]:
        if layer.owner not in self.indices:  # a drafter may be given the model's own step, with its segment slots
            slots = 1 if layer.window else len(manager.table.layers[0].segments)
            return partial(attend_unrecorded, layer, batch.SegmentTable([layer.blocks], slots).layers[0])
        place = self.indices.index(layer.owner)
        if not layer.is_compressed:
            return partial(attend_unrecorded, layer, manager.table.layers[place])
        return lambda step, query, keys, values, output: manager.attend(
            place, step, query, keys, values, layer.scaling, output, layer.softmax
        )

    def _prepare_requests(self, input_batch: Any) -> None:
        """By now the runner has the step's block tables and has zeroed the new blocks, but has moved no state."""
        actions, self._before_forward = self._before_forward, {}
        for request in actions.keys() & input_batch.req_ids:
            actions[request]()

    @cached_property
    def _groups(self) -> dict[str, int]:
        """Each layer's KV cache group, by vLLM's name for the layer."""
        groups = enumerate(self.runner.kv_cache_config.kv_cache_groups)
        return {name: number for number, group in groups for name in group.layer_names}

    def _described(self, module: Any, index: int, owner: int) -> AttentionLayer:
        # vLLM means a token's key and value to lie side by side, but nothing else reads these blocks.
        blocks = module.kv_cache.view(len(module.kv_cache), module.num_kv_heads, 2, -1, module.head_size)
        attention = module.impl
        group = self._groups[module.kv_sharing_target_layer_name or module.layer_name]
        softmax = Softmax(attention.cap, _sink_logits(module))
        return AttentionLayer(index, owner, group, blocks, attention.scale, softmax, self._layers.window(module))

    @cached_property
    def _recurrence(self) -> Recurrence:
        return Recurrence(self._layers.recurrent, self.runner, self.vllm_config)

    @torch.inference_mode()
    def run(self, ids: Tensor, position: int, attention: LayerAttention, start: Start) -> Tensor:
        if self.vllm_config.lora_config is not None:
            adapter = self.runner.lora_state.lora_requests.get(start.request)
            number = 0 if adapter is None else adapter.lora_int_id
            self.runner._set_active_loras((number,), (number,) * len(ids), set() if adapter is None else {adapter})
        shared = {layer.owner for layer in self.attention_layers if layer.owner != layer.index}
        entries: dict[int, tuple[Tensor, Tensor]] = {}

        def attend(layer: AttentionLayer, query: Tensor, keys: Tensor, values: Tensor) -> Tensor:
            if layer.index in shared:
                entries[layer.index] = keys, values
            return attention(layer, query, *entries.get(layer.owner, (keys, values)))

        modules = zip(self._layers.attention.values(), self.attention_layers, strict=True)
        by_name = {module.layer_name: partial(attend, layer) for module, layer in modules}
        states = states_in(start.checkpoint, self.recurrent_layers) if start.tokens else []
        with (
            self._recurrence.continuing(states, start.tokens, len(ids)) as metadata,
            set_forward_context(by_name | metadata, self.vllm_config, num_tokens=len(ids), skip_compiled=True),
        ):
            return first_output(self.module(**self._inputs(ids, position)))  # EAGLE 3 has more returned beside it

    def _inputs(self, ids: Tensor, position: int) -> dict[str, Any]:
        """Feed text as the runner does: to a model with vision as embeddings, and under M-RoPE on every axis."""
        model = self.vllm_config.model_config
        positions = torch.arange(position, position + len(ids), device=self.device)
        embeddings = self.module.embed_input_ids(ids) if self.runner.uses_inputs_embeds else None
        return {
            "input_ids": ids if embeddings is None or requires_raw_input_tokens(self.module) else None,
            "positions": positions.repeat(model.mrope_num_dims, 1) if model.uses_mrope else positions,
            "inputs_embeds": embeddings,
            "intermediate_tensors": None,
        }

    @torch.inference_mode()
    def read_weights(self) -> str:
        for module, layer in zip(self._layers.attention.values(), self.attention_layers, strict=True):
            if layer.softmax.sinks is not None:
                layer.softmax.sinks.copy_(_sink_logits(module))
        # vLLM lays a recurrent state out by its options and its platform.
        layout = [*self._layers.checkpoint_layout(), *([self.device.type] if self.shape.recurrent else [])]
        name = self.vllm_config.model_config.model
        return model_digest(self.language_model, name, self.config, self.max_model_len, self.shape, layout)

    def output_projection(self, layer: int) -> Tensor | None:
        parent = self._parents[layer]
        found = (getattr(parent, name) for name in OUTPUT_PROJECTIONS if hasattr(parent, name))
        projection = _unadapted(next(found, None))
        if not hasattr(projection, "quant_method"):
            return None
        weight = _plain_weight(projection)
        if weight is not None:
            return weight.T
        identity = torch.eye(projection.input_size_per_partition, dtype=self.shape.dtype, device=self.device)
        return projection.quant_method.apply(projection, identity)

    def all_reduce(self, tensor: Tensor) -> Tensor:
        return get_tp_group().all_reduce(tensor)

    def _rows_of_lm_head(self, ids: Tensor) -> Tensor:
        """Return the output embedding's rows for these ids. Each rank has a part of the vocabulary."""
        shard = self._lm_head.shard_indices
        is_ours = (ids >= shard.org_vocab_start_index) & (ids < shard.org_vocab_end_index)
        rows = self._lm_head.weight[(ids - shard.org_vocab_start_index) * is_ours] * is_ours[:, None]
        return self.all_reduce(rows)


def _after(first: Callable[[Any], None], stock: Callable[..., T]) -> Callable[..., T]:
    """Return a method of the runner's that calls `first` with the input batch before it does anything."""

    def method(input_batch: Any, *args: Any, **kwargs: Any) -> T:
        first(input_batch)
        return stock(input_batch, *args, **kwargs)

    return method


def _sink_logits(module: Any) -> Any:
    """Return a float32 copy `[H, G]`, or None if the layer has no sinks."""
    sinks = module.impl.sinks
    return None if sinks is None else sinks.detach().to(torch.float32, copy=True).view(module.num_kv_heads, -1)


def _unadapted(module: Any) -> Any:
    return getattr(module, "base_layer", module)


def _plain_weight(module: nn.Module) -> Tensor | None:
    """Return the module's weight matrix, or None if it is quantised or packed."""
    weight = getattr(module, "weight", None)
    is_plain = isinstance(weight, Tensor) and weight.ndim == 2 and weight.is_floating_point() and weight.itemsize > 1
    return weight if is_plain else None
