"""A config as the text that goes into keys. It must never change for a config that a release could make."""

from dataclasses import fields, replace

from kvcompress.compression.config import CompressionConfig, method_of

# Any other field is spelled out only if it differs from its default, so that adding one changes no key.
_ALWAYS_SPELLED = (
    *("method", "keep", "memory", "budget", "bits", "sinks", "recent"),
    *("weighted", "when", "interval", "heads", "seed"),
)


def config_text(config: CompressionConfig) -> str:
    """The config as text, with every option of its method spelled out."""
    config = replace(config, method=method_of(config))
    spelled = [
        f"{field.name}={getattr(config, field.name)!r}"
        for field in fields(config)
        if field.name in _ALWAYS_SPELLED or getattr(config, field.name) != field.default
    ]
    return f"CompressionConfig({', '.join(spelled)})"
