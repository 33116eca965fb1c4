"""A server with `offload`."""

from contextlib import closing
from dataclasses import replace

from served import CONFIG, TOKENIZER, Served, document, user
from tiny import tiny

from kvcompress import PrefixStore

BLOCK_BYTES = 2 * 2 * 68 * 32  # layers, heads, 64 tokens with 4 rows of grids, a key and a value


def test_a_hit_answers_as_its_miss_and_old_copies_make_room(tmp_path, caplog):
    config = replace(CONFIG, offload=tmp_path, offload_limit=12 * BLOCK_BYTES)
    with closing(Served(tiny(), TOKENIZER, PrefixStore(), config)) as server:
        for name in ("Ada", "Bea", "Cat"):
            miss, hit = (server.chat(user(document(name) * 2)) for _ in range(2))
            assert miss.choices == hit.choices
            assert [x.usage.prompt_tokens_details.cached_tokens for x in (miss, hit)] == [0, 640]
            metrics = server.metrics()
            assert metrics["store_offloaded_bytes"] == metrics["cache_offloaded_bytes"] == 10 * BLOCK_BYTES
    assert not [record for record in caplog.records if record.name.startswith("kvcompress")]
