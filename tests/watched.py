"""A cache that keeps what the oracle needs, and other aids for tests of generate()."""

import torch
from oracle import oracle, snapshot

from kvcompress import CompressedCache
from kvcompress.cache.state import CacheState

LOGITS = {"output_logits": True, "return_dict_in_generate": True}
LOOKUP = {"prompt_lookup_num_tokens": 4, "eos_token_id": 999}  # 5.2 needs an end token; this one never comes


class WatchedState(CacheState):
    snapshots = ()

    def store(self, *args):
        super().store(*args)
        self.snapshots += (snapshot(self),)


class Watched(CompressedCache):
    """Remembers the first sequence after each compression, for the oracle."""

    state_class = WatchedState

    @property
    def snapshots(self):
        return self.state.snapshots

    def expected(self, ids):
        return oracle(
            self.state.model,
            ids,
            *self.snapshots,
            subset=self.config.method != "rehearsal" and not self.config.quantises,
        )


def logits_of(output):
    return torch.stack(output.logits, 1)


def left_padded(seqs):
    length = max(map(len, seqs))
    ids = torch.stack([torch.cat([seq.new_zeros(length - len(seq)), seq]) for seq in seqs])
    return ids, (ids != 0).long()
