"""The kernels against brute force, in a CUDA graph too, and the whole cache against the stock model."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from attention.batch.steps import BatchCall, Request, make_step, random_step
from attention.calls import Call, make_call, random_call, random_sums_call, sums_error
from oracle import oracle, snapshot
from tiny import continue_text, feed, tiny, tokens
from torch import Tensor
from watched import LOGITS, left_padded, logits_of

from eval.gpu.report import Row
from eval.gpu.rig import BLOCK, Build, Rig
from kvcompress import CompressedCache, CompressionConfig, attention
from kvcompress.attention import backends, batch
from kvcompress.experiments.speed import prefill_cache
from kvcompress.storage.segment import BIT_WIDTHS
from kvcompress.storage.tensors import clone

# Of outputs whose size is about 1. Each is a few times what rounding to the dtype causes.
TOLERANCES = {torch.float32: 1e-3, torch.float16: 1e-2, torch.bfloat16: 5e-2}
LOGITS_TOLERANCE = 0.05  # of the relative error. Rounding causes 0.01, and queries that are a fifth too small 0.17


class Case(NamedTuple):
    entry_point: str
    run: Callable[[], Any]
    error: Callable[[Any], float]  # of what `run` returned

    def check(self) -> float:
        """Return the error. A second run must give the same bits, or the kernels have a race."""
        first, second = self.run(), self.run()
        torch.testing.assert_close(first, second, atol=0, rtol=0)
        return self.error(first)


def kernels(rig: Rig) -> Iterator[Row | str]:
    yield "The kernels' largest error, against brute force"
    for build in rig.scale.builds:
        errors: dict[str, list[float]] = {}
        for case in (*every_kernel(rig, build), *_random_cases(rig, build)):
            errors.setdefault(case.entry_point, []).append(case.check())
        largest = {name: _largest(each) for name, each in errors.items()}
        yield Row.of_check(str(build), largest, TOLERANCES[build.dtype])


def every_kernel(rig: Rig, build: Build) -> Iterator[Case]:
    """Yield a few calls that reach each of a build's kernels: for plain layers, and for those with every option."""
    longest = rig.scale.longest_head
    sizes = {"dtype": build.dtype, "group": build.group, "device": rig.device}
    for unusual, count in product((False, True), (rig.scale.most_new, 1)):
        options = {"padding": True, "window": True, "sinks": True, "cap": 2.0} if unusual else {}
        lengths = [[longest, longest // 8]]
        call = make_call(lengths, BIT_WIDTHS, head_dims=(build.head_dim,) * 2, count=count, **sizes, **options)
        yield _in_transformers(call)
    yield mixed_step(rig, build)
    yield mixed_step(rig, build, window=500, cap=2.0, sinks=True, scattered=True, block_padding=48)
    yield sums(rig, build, seed=0)


def mixed_step(rig: Rig, build: Build, **options: Any) -> Case:
    """Return a step of vLLM's with decodes, drafts and prefills, with segments and without."""
    longest, most_new = rig.scale.longest_head, rig.scale.most_new
    requests = [
        Request(1, most_new, (longest, 17), num_compressed=1000),
        Request(3, 0, (0, longest // 2), num_compressed=1024, seed=1),
        Request(most_new, 5, (longest // 2, 1), num_compressed=1000, seed=2),
        Request(most_new, 0, seed=3),
        Request(1, longest, seed=4),
    ]
    return _in_vllm(make_step(requests, padding=1, **_sizes_of_a_step(rig, build), **options))


def sums(rig: Rig, build: Build, seed: int) -> Case:
    scale = rig.scale
    arguments = random_sums_call(seed, build.dtype, scale.longest_head, scale.most_new, (build.head_dim,) * 2)
    run = partial(backends.sum_attention, *clone(arguments, rig.device))
    return Case("sums", run, lambda found: sums_error(clone(found, "cpu"), *arguments))


def _random_cases(rig: Rig, build: Build) -> Iterator[Case]:
    sizes = {"dtype": build.dtype, "group": build.group, "head_dims": (build.head_dim,) * 2, "device": rig.device}
    for seed in range(1, rig.scale.seeds + 1):
        yield _in_transformers(random_call(seed, rig.scale.longest_head, **sizes))
        yield _in_vllm(random_step(seed, rig.scale.longest_head, **_sizes_of_a_step(rig, build)))
        yield sums(rig, build, seed)


def _in_transformers(call: Call) -> Case:
    """The last token is written again by the kernel that a decode step uses, into a slot that was emptied."""
    layer, slot = call.layer, call.layer.num_buffered - 1
    last = [buffer[:, :, slot : slot + 1] for buffer in (layer.keys, layer.values)]
    written = clone(last)

    def run() -> Tensor:
        if not layer.backends:  # A layer chooses its back end in its first attention.
            call.through(attention.attend)
        for vectors in last:
            vectors.zero_()
        assert attention.write_token(layer, slot, *written)
        return call.through(attention.attend)

    def error(output: Tensor) -> float:
        torch.testing.assert_close(last, written, atol=0, rtol=0)
        return call.error(output)

    return Case("transformers", run, error)


def _in_vllm(call: BatchCall) -> Case:
    return Case("vLLM", partial(call.through, batch.attend), call.error)


def _sizes_of_a_step(rig: Rig, build: Build) -> dict[str, Any]:
    return {**build._asdict(), "block": BLOCK, "device": rig.device}


def _largest(errors: list[float]) -> float:
    return float(torch.tensor(errors).max())  # Python's `max` can skip a NaN.


def graph(rig: Rig) -> Iterator[Row | str]:
    """Capture a step with hardly any compressed entries, as vLLM does, and replay it with other requests."""
    yield "A decode step in a CUDA graph: the largest error when it is replayed"
    build, longest = rig.scale.builds[0], rig.scale.longest_head
    assert batch.can_be_captured(rig.device, build.dtype, BLOCK, build.head_dim)
    sizes = _sizes_of_a_step(rig, build)
    for name, new, padding in ("one token", 1, 1), ("with drafts", 3, 0):
        roomy = [Request(new, longest + 4 * BLOCK, (1, 1), (4,), 1024, seed) for seed in range(3)]
        captured = make_step(roomy, **sizes)
        replay = rig.captured(partial(captured.through, batch.attend))
        errors = {"as captured": captured.error(replay())}
        later = [
            Request(new, 5, (longest, 0), num_compressed=1000, seed=3),
            Request(new, longest, seed=4),
            Request(new, 0, (17, 2 * longest), (3, 8), num_compressed=1024, seed=5),
        ]
        changed = make_step(later[padding:], padding=padding, seed=1, **sizes)
        errors["changed"] = _replay_as(changed, captured, replay)
        yield Row.of_check(name, errors, TOLERANCES[build.dtype])


def _replay_as(changed: BatchCall, captured: BatchCall, replay: Callable[[], Tensor]) -> float:
    """Put another step's segments and tensors where the graph reads them, and return the replay's error."""
    for slot in range(1, len(captured.layer.segments)):
        captured.table.clear(slot)
    for slot in set(changed.step.host_slots) - {batch.NO_SEGMENT}:
        captured.table.put(slot, [changed.layer.segment(slot)])
    blocks = captured.layer.blocks[: len(changed.layer.blocks)]
    blocks.copy_(changed.layer.blocks)
    for name in "query", "keys", "values":
        getattr(captured, name).copy_(getattr(changed, name))
    for field in fields(changed.step):
        if isinstance(new := getattr(changed.step, field.name), Tensor):
            getattr(captured.step, field.name)[..., : new.shape[-1]].copy_(new)
    output = replay()
    changed.layer.blocks.copy_(blocks)
    return changed.error(output)


def cache(rig: Rig) -> Iterator[Row | str]:
    yield "A small model's logits with a compressed cache: their relative error"
    build = rig.scale.builds[0]
    sizes: dict[str, Any] = {
        "head_dim": build.head_dim,
        "num_key_value_heads": 2,
        "num_attention_heads": 2 * build.group,
    }
    sizes |= {"max_position_embeddings": 2**15, "initializer_range": 0.15}
    llama = tiny("llama", build.dtype, **sizes).to(rig.device)
    error = _against_brute_force(llama, CompressionConfig(memory="1/8"), rig.scale.checked_prompt, rig.scale.most_new)
    yield Row.of_check("rehearsal at 1/8", {"to brute force": error}, LOGITS_TOLERANCE)

    length = min(rig.scale.checked_prompt, rig.scale.longest_head)
    sizes |= {"sliding_window": length // 3, "layer_types": ["sliding_attention", "full_attention"]}
    gemma = tiny("gemma2", build.dtype, num_hidden_layers=2, **sizes).to(rig.device)
    for name, model in ("8 bits, a padded batch", llama), ("and windows and caps", gemma):
        yield Row.of_check(name, {"to the stock model": _against_the_stock_model(model, length)}, LOGITS_TOLERANCE)


def _against_brute_force(model: Any, config: CompressionConfig, length: int, new: int) -> float:
    """Compress a prompt, and go on with a prefill and decode steps. The oracle attends to what was kept."""
    new = min(new, 200)  # More would be compressed again.
    ids = tokens(length + new + 2).to(model.device)
    compressed, _ = prefill_cache(model, ids[:, :length], config)
    assert compressed.kept().float().mean() < 0.75 * length
    kept = snapshot(compressed)
    found = torch.cat([feed(model, compressed, part) for part in ids[:, length:].split([new, 1, 1], 1)], 1)
    with model.device:
        return _relative_error(found, oracle(model, ids, kept, subset=False)[:, length:])


def _against_the_stock_model(model: Any, length: int) -> float:
    """Generate from two prompts of which every entry is kept. The stock model then reads each text alone."""
    prompts = [tokens(count, seed=count)[0] for count in (length, length // 2)]
    ids, mask = (each.to(model.device) for each in left_padded(prompts))
    compressed = CompressedCache(model, CompressionConfig("uniform", keep=1.0, bits=8))
    output = continue_text(model, compressed, ids, 3, attention_mask=mask, **LOGITS)
    assert all(layer.segment is not None for layer in compressed.layers)
    texts = [text[length - len(prompt) : -1] for text, prompt in zip(output.sequences, prompts, strict=True)]
    expected = torch.cat([model(text[None], use_cache=False).logits[:, -2:] for text in texts])
    return _relative_error(logits_of(output)[:, 1:], expected)  # The first logits come before the compression.


def _relative_error(found: Tensor, expected: Tensor) -> float:
    return float((found.float() - expected.float()).norm() / expected.float().norm())
