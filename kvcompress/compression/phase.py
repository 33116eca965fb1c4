"""Where in a text a compression happens, and what the rehearsal method does there.

A compression either *refits* or *appends*. A refit scores all entries together, and fits what it keeps to the coming
queries. An append scores, merges and quantises only the new entries, so that its cost is in proportion to them.

For example, under `memory` a prompt of 4000 tokens is prefilled in four chunks, so that its full KV cache never
exists. Each of the first three appends, or waits for the next if the cache is still small. The fourth refits. From then
on the chat's turns and answers append, so all its later caches start with the same entries.

    phase        it        replays                         scores by the peak attention
    ONE_PASS     refits    yes                             that a new predictor gives
    FIRST_CHUNK  appends   yes, at a position offset       that a new predictor gives
    LATER_CHUNK  appends   no                              that the first chunk's predictor gives
    PROMPT_END   refits    its own tokens                  the same, but a new predictor's for its own tokens
    GROWTH       appends   its own tokens, half as many    that the predictor gives, once this replay has updated it

A phase that appends refits when the budget has no room left, which is rare under a share, because that grows with the
text. Only rehearsal appends, and only under `memory` with all heads compressed.
"""

from enum import Enum, auto

from kvcompress import tuning
from kvcompress.storage.history import History


class Phase(Enum):
    ONE_PASS = auto()  # a sequence's first compression, with its whole prompt prefilled
    FIRST_CHUNK = auto()  # the first compression inside a prompt that will end in a refit
    LATER_CHUNK = auto()  # any further compression inside that prompt
    PROMPT_END = auto()  # the end of that prompt
    GROWTH = auto()  # a later turn or an answer has added tokens to a compressed text

    @classmethod
    def of(cls, history: History, seq: int, to_come: int) -> "Phase":
        """A later prompt ends in a refit only if it doubles the text, so that its own tokens pay for that."""
        if history.carryover is not None and history.carryover[seq] is not None:
            return cls.LATER_CHUNK if to_come else cls.PROMPT_END
        compressed_at = history.compressed_at[seq] if history.seen else 0
        if to_come and history.tokens_in(seq) + to_come >= 2 * compressed_at:
            return cls.FIRST_CHUNK
        return cls.GROWTH if compressed_at else cls.ONE_PASS

    @property
    def recorded_queries(self) -> int:
        """For how many tokens the forward pass before this compression records the queries."""
        if self is Phase.GROWTH:
            return tuning.TURN_RECORDED_QUERIES
        return tuning.CHUNK_RECORDED_QUERIES if self.keeps_first_predictor else tuning.RECORDED_QUERIES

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
