import platform

import pytest
import torch

from kvcompress.experiments.harness.gauges import peak_memory


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators may keep freed memory")
def test_a_peak_does_not_depend_on_what_ran_before():
    survivors = []  # They lie between the freed tensors, so malloc cannot shrink its heap.
    for _ in range(3):
        with peak_memory(torch.device("cpu")) as gauge:
            tensors = [torch.ones(2**16, dtype=torch.uint8) for _ in range(1024)]
        survivors += tensors[63::64]
        del tensors
        assert (gauge["peak"] - gauge["before"]) / 2**20 == pytest.approx(64, abs=8)
