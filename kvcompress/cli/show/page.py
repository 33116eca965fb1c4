"""Turning the counts into the page. It needs no network and runs no script."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.sizes import bytes_without_recurrence, full_cache_bytes_in_16_bits
from kvcompress.cli.show.counts import count_kept, count_taken_back
from kvcompress.cli.show.pieces import cut

_SHADES = 6  # besides that of an evicted token. page.css has their colours
_MARKED_SHARES = (1 / 10, 1 / 3)  # of the heads: an underline gets thicker from each of these on
_PASSAGE_REACH = 4  # the pieces on each side that a passage's count is averaged over
_BARS = 150  # in the overview of the whole text
_BLOCK_PIECES = 1000  # a browser lays out only the blocks that are near the screen


@dataclass(frozen=True)
class Turn:
    question: str
    answer: str
    cache: CompressedCache  # after the question, and before the answer
    baseline: CompressedCache  # the same after a question about nothing in particular


def render(text: str, offsets: list[tuple[int, int]], cache: CompressedCache, turn: Turn | None, **labels: str) -> str:
    """Return the page for a `cache` whose last tokens lie at these `offsets` in `text`."""
    kept = count_kept(cache)
    tokens = cache.get_seq_length()
    first = tokens - len(offsets)  # the chat template's tokens come before
    taken = baseline = np.zeros(tokens, int)
    if turn is not None:
        taken, baseline = (count_taken_back(each, kept)[:tokens] for each in (turn.cache, turn.baseline))
    heads = sum(map(len, kept.head_bytes.values()))
    marks = sorted({1, *(math.ceil(share * heads) for share in _MARKED_SHARES)})
    step = _shade_step(kept.bits[first:])

    texts, ranges = zip(*cut(text, offsets), strict=True)
    starts = np.array([first + each.start for each in ranges])
    bits, keeping, taking = (_means(by_token, starts) for by_token in (kept.bits, kept.heads, taken))
    shades = np.ceil(bits / step).clip(max=_SHADES).astype(int)
    underlines = np.searchsorted(marks, np.ceil(taking), "right")
    columns = starts, np.diff(starts, append=tokens), bits, keeping, taking, shades, underlines
    pieces = list(zip(texts, *(column.tolist() for column in columns), strict=True))
    passage = _passage(texts, taking - _means(baseline, starts))
    bars = starts[np.linspace(0, len(starts), min(_BARS, len(starts)), endpoint=False, dtype=int)]

    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    page = environment.get_template("page.html").render(
        **labels,
        cache=cache,
        turn=turn,
        first=first,
        heads=heads,
        head_bytes=kept.head_bytes,
        shades=_SHADES,
        step=step,
        marks=marks if taken.any() else [],
        passage="".join(texts[passage]),
        in_passage=starts[passage].tolist(),
        anchors=dict.fromkeys([*bars, *starts[passage][:1]], True),
        blocks=_blocks(pieces),
        bars=dict(zip(bars.tolist(), zip(_means(kept.bits, bars), _means(taken, bars), strict=True), strict=True)),
        on_device=bytes_without_recurrence,
        in_16_bits=full_cache_bytes_in_16_bits(cache),
    )
    return page.replace("\r", "&#13;")  # a browser would turn a bare one into a line feed


def _means(by_token: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the mean of each run of tokens, from one of the `starts` to the next."""
    return np.add.reduceat(by_token, starts) / np.diff(starts, append=len(by_token))


def _passage(texts: tuple[str, ...], extra_heads: np.ndarray) -> slice:
    """Return the run of pieces that most owes its being taken back to the question. It may be empty.

    The heads' count alone would not find it, because any question takes back headings, commas and the last lines.
    """
    sums = np.convolve(extra_heads, np.ones(2 * _PASSAGE_REACH + 1))[_PASSAGE_REACH:-_PASSAGE_REACH]
    peak = sums.argmax()
    low = np.flatnonzero(sums < sums[peak] / 2)
    if sums[peak] <= 0:
        return slice(0)
    ends = low[low < peak].max(initial=-1) + 1, low[low > peak].min(initial=len(sums))
    return slice(*(_between_words(texts, end) for end in ends))


def _between_words(texts: tuple[str, ...], index: int) -> int:
    """Move a cut before the piece at `index` on to the end of its word, if that is near. Chinese has no spaces."""
    for at in range(index, index + _PASSAGE_REACH + 1):
        if at in (0, len(texts)) or texts[at - 1][-1].isspace() or texts[at][0].isspace():
            return at
    return index


def _shade_step(bits: np.ndarray) -> float:
    """Return the bits from one shade to the next: a round number, such that few tokens are in the darkest shade."""
    step = (np.percentile(bits[bits > 0], 96) if bits.any() else 1) / _SHADES
    return float(f"{step:.1g}")


def _blocks(pieces: list[Any]) -> list[list[Any]]:
    """Group the pieces into blocks of whole lines."""
    blocks: list[list[Any]] = [[]]
    for text, *figures in pieces:
        lines, line_end, rest = text.rpartition("\n")
        if line_end and len(blocks[-1]) >= _BLOCK_PIECES:
            blocks[-1].append((lines + line_end, *figures))
            blocks.append([])
            text = rest
        if text:
            blocks[-1].append((text, *figures))
    return [block for block in blocks if block]
