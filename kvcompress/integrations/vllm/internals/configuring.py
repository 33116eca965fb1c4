"""The arguments that put our classes into an engine, and the refusal of the options that we cannot support."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from vllm.config import KVTransferConfig, VllmConfig
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from kvcompress.integrations.vllm import support
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.tuning import REPLAY_PASS_TOKENS

_CONNECTOR = "KvcompressConnector"


def engine_arguments(settings: Settings) -> dict[str, Any]:
    transfer = KVTransferConfig(
        kv_connector=_CONNECTOR,
        kv_connector_module_path=f"{__package__}.connector",
        kv_role="kv_both",
        kv_connector_extra_config={"kvcompress": settings},
    )
    return {
        "kv_transfer_config": transfer,
        "scheduler_cls": f"{__package__}.scheduler.Scheduler",
        "worker_cls": f"{__package__}.worker.Worker",
        "enable_extensible_kv_cache": False,  # it could move or unmap the blocks that hold segments
    }


def run_server(arguments: Sequence[str], engine: Mapping[str, Any]) -> None:
    """Run `vllm serve ARGUMENTS`, with these arguments for its `engine`."""
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.entrypoints.common.startup import cli_env_setup
    from vllm.logger import configure_logging_from_args
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    from kvcompress.integrations.vllm.internals.server.api_key import require_key
    from kvcompress.integrations.vllm.internals.server.opting_out import RefuseOptOut
    from kvcompress.integrations.vllm.internals.server.stopping import DRAIN_SECONDS, FailWhenStopped

    cli_env_setup()
    command = ServeSubcommand()
    parser = FlexibleArgumentParser(prog="vllm")
    options = command.subparser_init(parser.add_subparsers(dest="subparser"))
    options.set_defaults(shutdown_timeout=DRAIN_SECONDS)
    parsed = parser.parse_args(["serve", *arguments])
    for name, value in engine.items():
        if getattr(parsed, name) not in (options.get_default(name), value):
            raise ValueError(f"kvcompress must set vLLM's --{name.replace('_', '-')} itself. Leave it out.")
        setattr(parsed, name, value)
    ours = (f"{each.__module__}.{each.__name__}" for each in (RefuseOptOut, FailWhenStopped))
    parsed.middleware = [*parsed.middleware, *ours]
    require_key(parsed)
    configure_logging_from_args(parsed)
    command.validate(parsed)
    command.cmd(parsed)


def settings_of(config: VllmConfig) -> Settings:
    return config.kv_transfer_config.kv_connector_extra_config["kvcompress"]


def refusal(what: str, reason: str) -> ValueError:
    return ValueError(f"kvcompress cannot run in vLLM with {what}: {reason}.")


def model_refusal(what_and_why: str) -> ValueError:
    """`support.py` has most of these reasons."""
    return ValueError(f"kvcompress cannot run in vLLM with a model that has {what_and_why}.")


def refuse_any(unsupported: Iterable[tuple[Any, str, str]]) -> None:
    """Each item says whether a feature is in use, what it is, and why we cannot support it."""
    for applies, what, reason in unsupported:
        if applies:
            raise refusal(what, reason)


def check_options(config: VllmConfig) -> None:
    model = config.model_config
    parallel = config.parallel_config
    scheduling = config.scheduler_config
    ours = engine_arguments(settings_of(config))
    found = {
        "kv_transfer_config": config.kv_transfer_config.kv_connector == _CONNECTOR,
        "scheduler_cls": scheduling.scheduler_cls == ours["scheduler_cls"],
        "worker_cls": parallel.worker_cls == ours["worker_cls"],
        "enable_extensible_kv_cache": not config.cache_config.enable_extensible_kv_cache,
    }
    refuse_any((not is_ours, f"another {name}", "it needs the one from engine_args") for name, is_ours in found.items())

    if reason := support.unsupported(model.hf_config, model.max_model_len):
        raise model_refusal(reason)

    backends = {config.attention_config.backend, *config.attention_config.backend_per_kind.values()}
    backends -= {None, AttentionBackendEnum.CUSTOM}
    if model.hf_text_config.model_type.startswith("gemma4"):  # vLLM has chosen this one itself, for the wide heads
        backends -= {AttentionBackendEnum.TRITON_ATTN}
    drafts = config.speculative_config
    verifies_adaptively = drafts and drafts.enable_adaptive_verification
    projects_context = drafts and drafts.speculator_config.projects_context_kv
    splits_tokens = max(parallel.decode_context_parallel_size, parallel.prefill_context_parallel_size) > 1
    # Adapters, a vision model's embeddings and a GPU's experts have buffers of the size of the largest step.
    has_gpu_experts = model.is_moe and config.device_config.device_type != "cpu"
    has_buffers = config.lora_config is not None or model.supports_multimodal_inputs or has_gpu_experts
    replay = min(REPLAY_PASS_TOKENS, model.max_model_len)
    has_small_buffers = has_buffers and scheduling.max_num_batched_tokens < replay
    unsupported = [
        (model.runner_type != "generate", "a pooling model", "it generates nothing from its cache"),
        (model.is_diffusion, "a diffusion model", "its attention is not causal"),
        (config.cache_config.use_replayssm, "use_replayssm", "a checkpoint cannot copy a state that is partly a log"),
        (config.cache_config.kv_sharing_fast_prefill, "kv_sharing_fast_prefill", "rehearsal needs every token's query"),
        (model.enable_prompt_embeds, "enable_prompt_embeds", "rehearsal and the prefix cache need token ids"),
        (verifies_adaptively, "adaptive verification", "the host must know each request's number of drafts"),
        (projects_context, "a drafter like DFlash or DSpark", "it writes KV entries in a layout that is not ours"),
        (config.weight_transfer_config, "weight transfer", "stored prefixes would outlive their weights"),
        (parallel.pipeline_parallel_size > 1, "pipeline parallelism", "rehearsal needs all layers in each process"),
        (parallel.data_parallel_size > 1, "experts shared by replicas", "one replica cannot rehearse alone"),
        (splits_tokens, "context parallelism", "a head's KV entries must all be in one process"),
        (backends, "an attention back end", "only ours reads segments"),
        (parallel.use_ubatching, "micro-batches", "a step has only one table of segments"),
        (not scheduling.enable_chunked_prefill, "chunked prefill off", "prompts are compressed a chunk at a time"),
        (has_small_buffers, f"max_num_batched_tokens under {replay}", "this model's buffers must hold a replay"),
    ]
    refuse_any(unsupported)


def check_request(config: VllmConfig, request: Any) -> None:
    """A request with an image is served uncompressed, unless the model needs more than causal attention for it."""
    if request.mm_features and config.model_config.is_mm_prefix_lm:
        raise ValueError(
            "In this model an image's tokens attend to each other in both directions, and kvcompress's kernels are "
            "causal. Send text alone, or send this request to an engine without kvcompress."
        )


def check_heads(settings: Settings, shape: Shape, layers: Sequence[int], all_heads: int) -> None:
    """`layers` are the indices of the compressed layers, each of which has `all_heads` KV heads over all ranks."""
    for layer, head in settings.config.heads or ():
        if layer not in layers or head >= all_heads:
            raise ValueError(
                f"Head ({layer}, {head}) does not exist, or is not compressed: the model has full attention in the "
                f"layers {list(layers)}, with KV heads 0-{all_heads - 1}."
            )
        if shape.ranks > all_heads:
            raise refusal("heads= and more ranks than KV heads", "several ranks then hold the same head")
