"""Intercepting a model's attention calls, where queries and keys are final: after norm and RoPE.

Every attention layer looks its function up in transformers' `AttentionInterface`, on each call. We patch that
look-up, and it changes its answer only inside `intercept_attention`, and only for that thread. Registering a new
attention name would instead alter the model's config for all its users, and flash attention, GPT-2 and continuous
batching all branch on that name. Attention that bypasses the look-up, as GPT-2's `reorder_and_upcast_attn` does, is
refused.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from kvcompress.attention.softmax import Softmax
from kvcompress.cache.hf.patches import Lease, override

_PLAIN_SOFTMAX = Softmax()


@dataclass
class AttentionCall:
    """One call of a layer's attention function."""

    stock: Callable[[], tuple[Tensor, Tensor | None]]  # runs the model's own attention
    module: nn.Module
    query: Tensor  # [B, H G, t, Dk]
    keys: Tensor  # [B, H, T, Dk]
    values: Tensor
    options: dict[str, Any]
    arguments: tuple[Any, ...] = ()  # the positional arguments, from the query on

    @property
    def mask(self) -> Any:
        return self.arguments[3] if len(self.arguments) > 3 else self.options.get("attention_mask")

    @property
    def scaling(self) -> float:
        scaling = self.options.get("scaling")
        return self.query.shape[3] ** -0.5 if scaling is None else scaling

    def at(self, tokens: Tensor) -> Self:
        """Return this call with only the queries of the `tokens [B, m]` of each sequence."""
        return replace(self, query=self.query.take_along_dim(tokens.to(self.query.device)[:, None, :, None], 2))

    def queries(self, tokens: Tensor | None = None) -> Tensor:
        """Return the queries `[B, H, G, t, Dk]` of all or some `tokens`, in float32, scaled to make q.k the logit."""
        query = self.query if tokens is None else self.at(tokens).query
        return (query.float() * self.scaling).unflatten(1, (self.keys.shape[1], -1))

    def softmax(self) -> Softmax:
        sinks = self.options.get("s_aux")
        cap = self.options.get("softcap")
        if sinks is None and cap is None:
            return _PLAIN_SOFTMAX
        return Softmax(cap, None if sinks is None else sinks.detach().float().view(self.keys.shape[1], -1))

    def sinks_by_token(self, seq: int) -> Tensor | None:
        """Return the sink logits `[H, G, t]` in float32. Inkling 2 has one for each token, others one for each head."""
        sinks = self.options.get("sinks")
        if sinks is not None:
            return sinks[seq, :, :, 0].float().unflatten(0, (self.keys.shape[1], -1))
        sinks = self.softmax().sinks
        return None if sinks is None else sinks[:, :, None].expand(-1, -1, self.query.shape[2])

    def regrouped(self, keys: Tensor, values: Tensor) -> Self:
        """JetMoE repeats its KV heads, once for each expert. Return the call on the cached `keys` and `values`."""
        query = self.query.unflatten(1, (self.keys.shape[1] // keys.shape[1], keys.shape[1], -1))
        return replace(self, query=query.transpose(1, 2).flatten(1, 3), keys=keys, values=values)

    def ungrouped(self, output: Tensor, heads: int) -> Tensor:
        """Turn the output of the `regrouped` call on so many `heads` into this call's `[B, t, query heads, Dv]`."""
        return output.unflatten(2, (heads, self.keys.shape[1] // heads, -1)).transpose(2, 3).flatten(2, 4)

    def reply(self, output: Tensor) -> tuple[Tensor, None]:
        """Turn an `output [B, H, G, t, Dv]` into the layout that the model expects."""
        return output.flatten(1, 2).transpose(1, 2).to(self.query.dtype).contiguous(), None


Handler = Callable[[AttentionCall], tuple[Tensor, Tensor | None]]
_HANDLER: ContextVar[Handler | None] = ContextVar("kvcompress_attention_handler", default=None)
_TENSORS = ("query", "key", "value")
_LOCK = threading.Lock()
_EAGER: list[ExitStack] = []  # the same stack, once for each caller inside `running_eagerly`


def install_attention_hook() -> Lease:
    return override(ALL_ATTENTION_FUNCTIONS, "get_interface", _get_interface)


@contextmanager
def intercept_attention(handler: Handler, chain: bool = False) -> Iterator[None]:
    """Let `handler` answer each attention call.

    With `chain`, a handler that is already active still sees each call first, and gets ours as its `stock`.
    """
    outer = _HANDLER.get()
    if chain and outer is not None:
        handler = partial(_chained, outer, handler)
    lease = install_attention_hook()
    token = _HANDLER.set(handler)
    try:
        yield
    finally:
        _HANDLER.reset(token)
        del lease


@contextmanager
def running_eagerly() -> Iterator[None]:
    """Run compiled layers uncompiled, or they would miss the handler. torch does that for all threads at once."""
    with _LOCK:
        _EAGER.append(_EAGER[0] if _EAGER else ExitStack())
        if len(_EAGER) == 1:
            _EAGER[0].enter_context(torch.compiler.set_stance("force_eager"))
    try:
        yield
    finally:
        with _LOCK:
            stance = _EAGER.pop()
            if not _EAGER:
                stance.close()


def _chained(outer: Handler, inner: Handler, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
    return outer(replace(call, stock=partial(inner, call)))


def _get_interface(*args: Any, **kwargs: Any) -> Callable[..., Any]:
    function = type(ALL_ATTENTION_FUNCTIONS).get_interface(ALL_ATTENTION_FUNCTIONS, *args, **kwargs)
    if torch.compiler.is_compiling():
        return function
    handler = _HANDLER.get()
    return function if handler is None else partial(_intercept, handler, function)


def _intercept(
    handler: Handler, function: Callable[..., Any], module: nn.Module, *args: Any, **options: Any
) -> tuple[Tensor, Tensor | None]:
    query, keys, values = args[:3] if len(args) >= 3 else (*args, *map(options.__getitem__, _TENSORS[len(args) :]))
    stock = partial(function, module, *args, **options)
    return handler(AttentionCall(stock, module, query, keys, values, options, args))
