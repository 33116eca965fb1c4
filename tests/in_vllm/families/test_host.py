"""What the vLLM host tells compression about a model. The oracle is the transformers host, on the same weights."""

from unittest.mock import Mock

import pytest
import torch
from engines import make_llm, running
from tiny import GROUPED, close, feed, save_tiny, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.hf.host.transformers_host import TransformersHost
from kvcompress.integrations.vllm.worker.host import EngineHost

CONFIG = CompressionConfig(memory="1/8")
FULL_ATTENTION = GROUPED | {"sliding_window": None, "layer_types": ["full_attention"] * 2}
BY_LAYER_TYPE = {"layer_types": ["sliding_attention", "full_attention"], "num_hidden_layers": 2, "sliding_window": 4096}
BY_LAYER_TYPE["rope_parameters"] = {
    "sliding_attention": {"rope_type": "default", "rope_theta": 1e4},
    "full_attention": {"rope_type": "linear", "rope_theta": 1e6, "factor": 8.0},
}
FAMILIES = {
    "olmo2": GROUPED,  # It has a norm after attention.
    "exaone4": FULL_ATTENTION,  # It has one too, and its blocks return a residual that is in their output already.
    "cohere": {},  # Its blocks return such a residual too.
    "glm4": GROUPED,  # Its RoPE is interleaved and partial, and its `post_attention_layernorm` is the MLP's.
    "gemma3_text": BY_LAYER_TYPE,  # It has a norm after attention, a fused residual, and a RoPE for each layer type.
    "nanochat": {"num_key_value_heads": 2},  # Its RoPE turns the other way.
    "llama": {"rope_parameters": {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 2.0}},  # It has dynamic NTK.
}


def transformers_host(options):
    model = tiny(**options)
    cache = CompressedCache(model, CONFIG)
    with torch.no_grad():
        feed(model, cache, tokens(3))
    return TransformersHost(model, cache.state.layers, cache.state.history)


def output_metric(host):
    scales = host.replay(0, tokens(40)[0], 3, lambda call: call.queries.tanh())
    return [(scales[layer], host.value_metric(layer)) for layer in range(2)]


def test_under_tensor_parallelism_each_rank_has_its_own_heads_output_metric(tmp_path):
    options = {"family": "exaone4", **FAMILIES["exaone4"]}
    llm = make_llm(save_tiny(tmp_path, **options), CONFIG, gpu_runner=True, tensor_parallel_size=2)

    def in_a_worker(worker):
        return [(float(scale), metric.tolist()) for scale, metric in output_metric(worker.segment_manager.host)]

    try:
        by_rank = llm.collective_rpc(in_a_worker)
    finally:
        llm.llm_engine.engine_core.shutdown()
    whole = output_metric(transformers_host(options))
    assert len(by_rank) == 2
    for rank, layers in enumerate(by_rank):
        ours = [(torch.tensor(scale), torch.tensor(metric)) for scale, metric in layers]
        theirs = [(scale, metric[rank : rank + 1]) for scale, metric in whole]
        torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-3)


def test_blocks_that_leave_the_sum_over_ranks_to_the_next_norm(tmp_path):
    """This rank has a quarter of each block's output, and a made-up one has the rest."""
    options = {"family": "gemma3_text", **FAMILIES["gemma3_text"]}
    with running(save_tiny(tmp_path, **options), CONFIG) as engine, torch.inference_mode():
        model = engine.segment_manager.host.model
        decoder = model.language_model.model
        for block, norm in zip(decoder.layers, [decoder.layers[1].input_layernorm, decoder.norm], strict=True):
            block.register_forward_hook(lambda _, inputs, output: (output[0] / 4, output[1]))
            norm.register_forward_pre_hook(lambda _, inputs: (inputs[0] * 4, inputs[1]))
        model.ranks = Mock(count=2, gather=lambda ours: [ours, (3 * torch.tensor(ours)).tolist()])
        model.all_reduce = lambda tensor: tensor.mul_(4)
        host = EngineHost(model)
        host.read_weights()
        ours = output_metric(host)
    torch.testing.assert_close(ours, output_metric(transformers_host(options)), atol=1e-5, rtol=1e-3)


def test_learned_positions_are_not_taken_for_an_unknown_rope(tmp_path):
    with running(save_tiny(tmp_path, family="opt"), CONFIG) as engine:
        host = engine.segment_manager.host
        assert host.rope_shifter(100).kind(0) is None
        assert not host._warned


@pytest.fixture(scope="module", params=FAMILIES)
def hosts(request, tmp_path_factory):
    options = {"family": request.param, **FAMILIES[request.param]}
    with running(save_tiny(tmp_path_factory.mktemp("model"), **options), CONFIG) as engine:
        yield engine.segment_manager.host, transformers_host(options)


def test_the_output_metric_is_that_of_transformers(hosts):
    torch.testing.assert_close(*map(output_metric, hosts), atol=1e-5, rtol=1e-3)


def test_shifted_queries_are_those_of_transformers(hosts):
    queries = torch.randn(2, 5, 16, generator=torch.Generator().manual_seed(0))
    by = torch.tensor([-900, -1, 0, 7, 2000])
    for layer in range(2):
        ours, theirs = (host.rope_shifter(4000).shift(layer, queries, by) for host in hosts)
        assert (theirs - queries).norm() > 1
        close(ours, theirs, 2e-3)
