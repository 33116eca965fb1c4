"""Full CUDA graphs, emulated on the CPU. vLLM's own code chooses, captures and replays them, and pads their batches."""

from types import SimpleNamespace
from unittest.mock import Mock, patch

import torch
from vllm.config import CUDAGraphMode
from vllm.v1.worker.gpu.cudagraph_utils import CudaGraphManager, ModelCudaGraphManager

from kvcompress.attention import batch


def capture_graphs(engine):
    """Give an engine graphs for its decode steps, and return a mock that counts their replays.

    A replay runs the captured pass again. As on a GPU, it has only the tensors that it had then, with their new
    contents, and of our Python it runs only the kernels.
    """
    manager = engine.segment_manager
    runner = manager.host.model.runner
    replays = Mock()

    def kernels_alone(layer, step, query, keys, values, scaling, output, softmax):
        batch.attend(query, keys, values, manager.table.layers[layer], step, scaling, output, softmax)

    def replay(forward):
        replays()
        with patch.object(manager, "attend", kernels_alone):
            forward(CUDAGraphMode.FULL)

    def capture(graphs, create_forward, *_):
        for descriptor in graphs._capture_descs[CUDAGraphMode.FULL]:
            forward = create_forward(descriptor)
            forward(CUDAGraphMode.NONE)
            graphs.graphs[descriptor] = SimpleNamespace(replay=lambda forward=forward: replay(forward))
        graphs._graphs_captured = True

    config = runner.vllm_config
    with (
        patch.object(CudaGraphManager, "capture", capture),
        patch("vllm.v1.worker.gpu.cudagraph_utils.decode_cudagraph_capture_max_tokens", lambda _: 64),
        torch.inference_mode(),
    ):
        graphs = runner.cudagraph_manager = ModelCudaGraphManager(
            config, runner.device, CUDAGraphMode.NONE, {runner.decode_query_len: runner.max_num_reqs}
        )
        graphs.cudagraph_mode, graphs.decode_request_sizes = CUDAGraphMode.FULL_DECODE_ONLY, [1, 4]
        graphs._init_candidates()
        inputs = runner.input_buffers, None, runner.block_tables, runner.attn_groups, runner.kv_cache_config
        graphs.capture(runner.model, runner.model_state, *inputs)
    return replays
