"""The speed of attention alone, beside torch's on the full KV cache.

Each host is timed as it runs. vLLM replays its decode steps in a CUDA graph, and so torch's are replayed in one too.
transformers launches each kernel from Python. Our times include writing the new tokens, and torch's do not.
"""

from collections.abc import Iterator
from itertools import product

from eval.gpu import workloads
from eval.gpu.real_heads import SOURCE
from eval.gpu.report import Row, Target
from eval.gpu.rig import Rig
from eval.gpu.stock import full_attention
from eval.gpu.workloads import Workload

SPEED_UPS = {8: Target(">=", 5), 1: Target(">=", 2)}  # by batch size
UNCOMPRESSED = Target(">=", 0.85)


def decode(rig: Rig) -> Iterator[Row | str]:
    scale = rig.scale
    yield f"A decode step's attention, with {scale.buffered} tokens still uncompressed: how many times torch's speed"
    yield f"({SOURCE})"
    sizes = list(product(scale.lengths, scale.memories))
    made = {(tokens, memory): Workload.compressed(rig, tokens, memory, scale.buffered) for tokens, memory in sizes}
    for batch_size, (tokens, memory) in product(scale.batch_sizes, sizes):
        target = SPEED_UPS.get(batch_size) if (tokens, memory) == sizes[0] else None
        yield _compare(f"{tokens} at {memory}, batch {batch_size}", made[tokens, memory], batch_size, target)


def uncompressed(rig: Rig) -> Iterator[Row | str]:
    yield "Attention over uncompressed tokens: how many times torch's speed"
    for tokens in rig.scale.lengths:
        target = UNCOMPRESSED if tokens == rig.scale.lengths[0] else None
        yield _compare(f"{tokens}, prefill", Workload.uncompressed(rig, tokens, new=tokens), 1, target)
        workload = Workload.uncompressed(rig, tokens)
        for batch_size in rig.scale.batch_sizes:
            yield _compare(f"{tokens}, decode, batch {batch_size}", workload, batch_size, target)


def _compare(name: str, workload: Workload, batch_size: int, target: Target | None) -> Row:
    """Time both hosts and torch, and check what the hosts computed. Times are for all the model's layers."""
    rig, call = workload.rig, workload.calls[0]
    is_prefill = call.query.shape[2] > 1
    to_milliseconds = 1000 * rig.scale.shape["num_hidden_layers"]
    speed_ups, details = {}, {}
    for host, prepare in ("vLLM", workload.in_vllm), ("transformers", workload.in_transformers):
        in_a_graph = host == "vLLM" and not is_prefill
        stock = full_attention(rig, batch_size, call.layer.seen, is_prefill, in_a_graph)
        step = rig.captured(prepare(batch_size)) if in_a_graph else prepare(batch_size)
        seconds = rig.seconds(step) / len(workload.rotated(batch_size))
        speed_ups[host] = stock.seconds / seconds
        details[host] = {
            "milliseconds": seconds * to_milliseconds,
            "share_of_bandwidth": batch_size * workload.layer_bytes / seconds / rig.bandwidth,
            "error": workload.error(step()),
            "torch_milliseconds": stock.seconds * to_milliseconds,
            "torch_backend": stock.backend,
            "torch_seconds_per_layer": stock.tried,
        }
        del step

    ours, theirs = details["vLLM"], details["transformers"]
    note = f"{ours['milliseconds']:.3g} and {theirs['milliseconds']:.3g} ms"
    if not is_prefill:
        note += f", {ours['share_of_bandwidth']:.0%} and {theirs['share_of_bandwidth']:.0%} of the bandwidth"
    note += f"; {ours['torch_backend']} {ours['torch_milliseconds']:.3g} ms"
    wrong = [host for host, found in details.items() if not found["error"] <= workloads.TOLERANCE]
    return Row(name, speed_ups, target, note, details, f"wrong output in {' and '.join(wrong)}" if wrong else None)
