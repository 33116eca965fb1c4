import numpy as np
import pytest
import torch

from kvcompress.storage.tensors import repeated, run_slots


@pytest.mark.parametrize("longest", [5, 20_000], ids=["made on the host", "made on the device"])
def test_indices_of_runs(longest):
    starts, lengths = np.random.default_rng(0).integers(longest, size=(2, 3, 4))
    lengths[1, 2] = 0
    runs = list(zip(starts.flatten().tolist(), lengths.flatten().tolist(), strict=True))
    cpu = torch.device("cpu")
    assert repeated(starts, lengths, cpu).tolist() == [start for start, length in runs for _ in range(length)]
    assert run_slots(starts, lengths, cpu).tolist() == [start + k for start, length in runs for k in range(length)]
