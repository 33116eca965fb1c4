import itertools

import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress import tuning
from kvcompress.compression.rehearsal.allocation import MarginalGains, clearing_price
from kvcompress.compression.rehearsal.scoring import Ranking

COSTS = {2: 40, 4: 72, 8: 136}


@given(st.integers(0, 1000), st.integers(0, 700))
def test_no_other_choice_of_bit_widths_has_less_error_in_as_few_bytes(seed, budget):
    score = torch.randn(1, 5, generator=torch.Generator().manual_seed(seed)).exp()
    ranking = Ranking(score, score, score < 0)
    free = torch.zeros(1, 5, dtype=torch.uint8)
    gains = MarginalGains.of(ranking, COSTS, free, free + 8)
    chosen = gains.bits_at(clearing_price(gains.bytes_by_bin(), budget))[0].tolist()

    def cost(bit_widths):
        return sum(COSTS.get(bits, 0) for bits in bit_widths)

    def error(bit_widths):
        factors = [tuning.RELATIVE_ERROR[bits] if bits else 1 for bits in bit_widths]
        return sum(factor * weight for factor, weight in zip(factors, score[0].tolist(), strict=True))

    assert min(budget, 5 * 136) - 2 * 136 < cost(chosen) <= budget
    others = [bit_widths for bit_widths in itertools.product((0, *COSTS), repeat=5) if cost(bit_widths) <= cost(chosen)]
    assert error(chosen) <= 1.01 * min(map(error, others))
