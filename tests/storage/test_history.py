import torch
from tiny import tokens

from kvcompress.storage.history import History


def test_each_sequences_next_position_follows_its_last_position_id():
    position_ids = torch.tensor([[0, 1, 2, 3], [0, 0, 0, 1], [7, 8, 9, 10]])
    history = History.empty().extended(tokens(4, rows=3), None, position_ids)
    assert [history.next_position(seq) for seq in range(3)] == [4, 2, 11]
