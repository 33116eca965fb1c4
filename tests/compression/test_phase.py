from tiny import feed, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill
from kvcompress.compression import compress
from kvcompress.compression.phase import Phase


def test_a_text_goes_through_the_phases_in_order(model, monkeypatch):
    phases, plan = [], compress._plan
    monkeypatch.setattr(compress, "_plan", lambda budget: phases.append(budget.seq.phase) or plan(budget))
    monkeypatch.setattr(prefill, "CHUNK_TOKENS", 256)
    config = CompressionConfig(memory="1/8", when="always", interval=32)

    cache = prefill.prefill_prompt(model, CompressedCache(model, config), tokens(3 * 256))
    assert phases == [Phase.FIRST_CHUNK, Phase.LATER_CHUNK, Phase.PROMPT_END]
    feed(model, cache, tokens(100))
    for token in tokens(32).split(1, 1):
        feed(model, cache, token)
    feed(model, CompressedCache(model, config), tokens(300))
    assert phases[3:] == [Phase.GROWTH, Phase.GROWTH, Phase.ONE_PASS]
