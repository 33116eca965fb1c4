"""Where a request's tail moves from vLLM's blocks into its pages.

vLLM cuts a prompt wherever the batch happens to be full. Compression must not follow such cuts, or an answer would
depend on its neighbours. So each request has *stops* of its own, and no step carries it past one.
"""

from typing import NamedTuple

from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig, may_compress
from kvcompress.compression.schedule import CHUNK


class Stop(NamedTuple):
    tokens: int  # that the request has read by then
    goal: int  # the length of the text that is being read; more than `tokens` at a chunk's end
    key: str | None = None  # under which the pages are stored
    is_in_answer: bool = False


def prompt_stops(config: CompressionConfig, start: int, length: int, entries: dict[int, str]) -> list[Stop]:
    """For a prompt whose first `start` tokens are in pages already. `entries` has the prefixes to store, by length."""
    goals: dict[int, str | None] = dict(entries)
    last = max([start, *entries])
    rest = length - last
    is_due = may_compress(config, length) and (last == 0 or rest >= config.interval)
    if is_due or rest >= longest_rest(config):
        goals[length] = None

    stops = []
    for goal, key in goals.items():
        stops += [Stop(tokens, goal) for tokens in range(start + CHUNK, goal, CHUNK)]
        stops.append(Stop(goal, goal, key))
        start = goal
    return stops


def answer_stop(config: CompressionConfig, num_compressed: int, length: int) -> Stop | None:
    """The next stop after a prompt of `length` tokens, once `packed` tokens are in pages."""
    if config.when != "always":
        return None
    tokens = max((num_compressed or length) + config.interval, length + 1)
    if config.memory_share is not None:
        tokens = max(tokens, SHORTEST_COMPRESSED)
    return Stop(tokens, tokens, is_in_answer=True)


def longest_rest(config: CompressionConfig) -> int:
    """Fewer than this many of a prompt's last tokens stay in blocks."""
    return min(CHUNK, max(config.interval, SHORTEST_COMPRESSED))


def longest_span(config: CompressionConfig) -> int:
    """The most tokens from one stop to the next."""
    return max(CHUNK, longest_rest(config) + config.interval) if config.when == "always" else CHUNK
