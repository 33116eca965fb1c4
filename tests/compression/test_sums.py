import pytest
import torch

from kvcompress.compression.rehearsal.scoring import running_sums


@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e20])
def test_running_sums_match_double_precision(scale):
    terms = scale * (3 * torch.randn(3, 100_000, generator=torch.Generator().manual_seed(0))).exp()
    torch.testing.assert_close(running_sums(terms).double(), terms.double().cumsum(1), rtol=1e-6, atol=0)
