"""Where in a text a compression happens, and what the rehearsal method does there.

A compression either *refits* or *appends*. A refit scores all entries together, and fits what it keeps to the coming
queries. An append scores, merges and quantises only the new entries, so that its cost is in proportion to them.

For example, under `memory` a prompt of 4000 tokens is prefilled in four chunks, so that its full KV cache never
exists. Each of the first three appends, or waits for the next if the cache is still small. The fourth refits.

    phase        it           replays                         scores by the peak attention
    ONE_PASS     refits       yes                             that a new predictor gives
    FIRST_CHUNK  appends      yes, at a position offset       that a new predictor gives, and carries both over
    LATER_CHUNK  appends      no                              that the first chunk's predictor gives
    PROMPT_END   refits       its own tokens                  that was carried over, and a new predictor's for its own
    LATER_TURN   refits       yes, unless it has a predictor  that the predictor gives
    DECODING     appends      no                              that the predictor gives

A predictor serves until the text has doubled, but under `memory` it is kept only if another compression is sure to
follow. A phase that appends refits when the budget has no room left. Only rehearsal appends, and only under `memory`
with all heads compressed. If decoding follows a prefill that was interrupted between chunks, the next compression
scores as PROMPT_END does, and spends its bytes as DECODING does.
"""

from enum import Enum, auto


class Phase(Enum):
    ONE_PASS = auto()  # a sequence's first compression, with its whole prompt prefilled
    FIRST_CHUNK = auto()  # the first compression inside a prompt, of which more is to come
    LATER_CHUNK = auto()  # any further compression inside that prompt
    PROMPT_END = auto()  # the end of a prompt whose earlier chunks were compressed
    LATER_TURN = auto()  # more input, such as a chat's next turn, has come after a compression
    DECODING = auto()  # generated tokens have come after a compression, under `when="always"`

    @classmethod
    def of(cls, to_come: int, has_carryover: bool, is_decoding: bool, was_compressed: bool) -> "Phase":
        if to_come:
            return cls.LATER_CHUNK if has_carryover else cls.FIRST_CHUNK
        if has_carryover:
            return cls.PROMPT_END
        if is_decoding:
            return cls.DECODING
        return cls.LATER_TURN if was_compressed else cls.ONE_PASS

    @property
    def is_chunk(self) -> bool:
        """Whether more of the prompt is to come. The cache may then exceed its budget, and holds a `Carryover`."""
        return self in (Phase.FIRST_CHUNK, Phase.LATER_CHUNK)

    @property
    def keeps_first_predictor(self) -> bool:
        """Whether the first chunk's predictor stays in use, whatever a replay finds here.

        A later chunk is close to the prompt's end, and from there many heads retrieve that could not from further
        away. So what its replay finds holds for its own entries alone.
        """
        return self in (Phase.LATER_CHUNK, Phase.PROMPT_END)
