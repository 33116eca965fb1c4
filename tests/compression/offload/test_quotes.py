"""Which blocks are fetched for a quote, against a search of the text by brute force."""

import numpy as np
import pytest

from kvcompress import tuning
from kvcompress.compression.offload.quotes import Quotes

SIZE = tuning.QUOTE_BLOCK_TOKENS


def continuations(text, latest):
    """The positions that follow the longest end of `latest` in the text, and that end's length."""
    for length in range(len(latest), 0, -1):
        places = [end for end in range(length, len(text)) if text[end - length : end] == latest[-length:]]
        if places:
            return places, length
    return [], 0


@pytest.mark.parametrize("seed", range(20))
def test_what_follows_the_longest_rare_match_is_held_and_no_two_blocks_share_a_slot(seed):
    rng = np.random.default_rng(seed)
    text = rng.integers(8, size=rng.integers(100, 700)).tolist()
    quotes, slots, matches = Quotes(np.array(text)), {}, 0
    for _ in range(40):
        end = int(rng.integers(1, len(text) + 1))
        quoted = text[max(0, end - rng.integers(1, 9)) : end]
        latest = (rng.integers(9, size=tuning.QUOTE_CONTEXT).tolist() + quoted)[-tuning.QUOTE_CONTEXT :]
        fetched = list(quotes.to_fetch(np.array(latest)))
        assert not {start for start, _ in fetched} & set(slots.values())
        slots |= {slot: start for start, slot in fetched}
        places, length = continuations(text, latest)
        if length < tuning.QUOTE_MATCH or len(places) > tuning.QUOTE_PLACES:
            assert not fetched
            continue
        matches += 1
        held = {position for start in slots.values() for position in range(start, start + SIZE)}
        assert all(set(range(place, min(place + tuning.QUOTE_AHEAD, len(text)))) <= held for place in places)
    assert matches > 5
    assert set(slots) <= set(range(tuning.LASTING_ENTRIES, tuning.TAKEN_ENTRIES, SIZE))


def test_a_sequence_with_no_copy_fetches_nothing():
    assert not list(Quotes(np.array([], np.int64)).to_fetch(np.array([1, 2, 3, 4])))
