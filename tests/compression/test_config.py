from dataclasses import replace

import pytest

from kvcompress import CompressionConfig


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        *((share, 0.0625) for share in ("1/16", 0.0625, "6.25%", " 1 / 16 ")),
        (1, 1.0),
        ("512MiB", f"{512 * 2**20}B"),
        ("1.5 gb", "1500000000B"),
        (2**20, "1048576B"),
        ("100B", "100B"),
    ],
)
def test_memory_is_a_share_or_a_size(given, meant):
    config = CompressionConfig(memory=given)
    assert config.memory == replace(config, seed=1).memory == meant


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"bits": bits}, "bits must be 2, 3, 4 or 8") for bits in (5, 0, 16, True, "four")),
        *(
            ({"memory": memory}, "memory must be a share .* or a size")
            for memory in ("lots", 0, -1, 16, 1.5, True, "0GB", "-1GB", "1/0", float("nan"), "2 XB")
        ),
        ({"memory": "1/16", "keep": 0.5}, "Both memory and keep"),
        ({"memory": "1GB", "budget": 100}, "Both memory and budget"),
        ({"when": "never"}, "when must be"),
        ({"interval": 0}, "interval must be a whole number"),
    ],
    ids=str,
)
def test_bad_values_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        CompressionConfig(**settings)
