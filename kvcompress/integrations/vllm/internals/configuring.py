"""The arguments that put our classes into an engine, and the refusal of the options that we cannot support."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from vllm.config import KVTransferConfig, VllmConfig
from vllm.v1.attention.backends.registry import AttentionBackendEnum

from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape

_CONNECTOR = "KvcompressConnector"
_LONGEST_REPLAY = 512  # tokens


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
        "async_scheduling": False,  # a step is planned from the true sizes of the last one's segments
        "enable_extensible_kv_cache": False,  # the block pool would grow into the segments' memory
    }


def run_server(arguments: Sequence[str], engine: Mapping[str, Any]) -> None:
    """Run `vllm serve ARGUMENTS`, with these arguments for its `engine`."""
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.entrypoints.common.startup import cli_env_setup
    from vllm.logger import configure_logging_from_args
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    from kvcompress.integrations.vllm.internals.api_key import require_key
    from kvcompress.integrations.vllm.internals.opting_out import RefuseOptOut

    cli_env_setup()
    command = ServeSubcommand()
    parser = FlexibleArgumentParser(prog="vllm")
    options = command.subparser_init(parser.add_subparsers(dest="subparser"))
    parsed = parser.parse_args(["serve", *arguments])
    for name, value in engine.items():
        if getattr(parsed, name) not in (options.get_default(name), value):
            raise ValueError(f"kvcompress must set vLLM's --{name.replace('_', '-')} itself. Leave it out.")
        setattr(parsed, name, value)
    parsed.middleware = [*parsed.middleware, f"{RefuseOptOut.__module__}.{RefuseOptOut.__name__}"]
    require_key(parsed)
    configure_logging_from_args(parsed)
    command.validate(parsed)
    command.cmd(parsed)


def settings_of(config: VllmConfig) -> Settings:
    return config.kv_transfer_config.kv_connector_extra_config["kvcompress"]


def refusal(what: str, reason: str) -> ValueError:
    return ValueError(f"kvcompress cannot run in vLLM with {what}: {reason}.")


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
        "async_scheduling": not scheduling.async_scheduling,
        "enable_extensible_kv_cache": not config.cache_config.enable_extensible_kv_cache,
    }
    refuse_any((not is_ours, f"another {name}", "it needs the one from engine_args") for name, is_ours in found.items())

    backend = config.attention_config.backend
    splits_tokens = max(parallel.decode_context_parallel_size, parallel.prefill_context_parallel_size) > 1
    has_small_lora_batches = config.lora_config is not None and scheduling.max_num_batched_tokens < _LONGEST_REPLAY
    unsupported = [
        (model.runner_type != "generate", "a pooling model", "it generates nothing from its cache"),
        (model.is_encoder_decoder, "an encoder-decoder model", "cross-attention is not compressed"),
        (model.is_multimodal_model, "a multimodal model", "rehearsal cannot replay images or audio"),
        (model.is_hybrid or model.is_attention_free, "recurrent layers", "a compressed segment lacks their state"),
        (model.is_diffusion, "a diffusion model", "its attention is not causal"),
        (model.use_mla, "MLA", "the batched kernels need a key and a value for each KV head"),
        (model.uses_mrope, "M-RoPE", "rehearsal replays tokens at positions on one axis only"),
        (model.enable_prompt_embeds, "enable_prompt_embeds", "rehearsal and the prefix cache need token ids"),
        (config.speculative_config, "speculative decoding", "a rejected draft cannot be taken out of a segment"),
        (config.weight_transfer_config, "weight transfer", "stored prefixes would outlive their weights"),
        (parallel.pipeline_parallel_size > 1, "pipeline parallelism", "rehearsal needs all layers in each process"),
        (parallel.data_parallel_size > 1, "experts shared by replicas", "one replica cannot rehearse alone"),
        (splits_tokens, "context parallelism", "a head's KV entries must all be in one process"),
        (backend not in (None, AttentionBackendEnum.CUSTOM), "an attention back end", "only ours reads segments"),
        (parallel.use_ubatching, "micro-batches", "a step has only one table of segments"),
        (not scheduling.enable_chunked_prefill, "chunked prefill off", "prompts are compressed a chunk at a time"),
        (has_small_lora_batches, f"LoRA and max_num_batched_tokens under {_LONGEST_REPLAY}", "a replay is that long"),
    ]
    refuse_any(unsupported)


def check_heads(settings: Settings, shape: Shape, all_heads: int) -> None:
    for layer, head in settings.config.heads or ():
        if layer >= shape.layers or head >= all_heads:
            raise ValueError(
                f"Head ({layer}, {head}) does not exist: the model has layers 0-{shape.layers - 1} "
                f"and KV heads 0-{all_heads - 1}."
            )
        if shape.ranks > all_heads:
            raise refusal("heads= and more ranks than KV heads", "several ranks then hold the same head")
