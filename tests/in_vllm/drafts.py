"""Drafts that are often right, since a random model would accept none of a random drafter's."""

import random
from contextlib import contextmanager
from unittest.mock import patch

from triton.runtime import interpreter


@contextmanager
def guessing_well(engine, texts):
    """After the drafter has run, most of its tokens give way to the right ones.

    `texts` has each prompt with its right answer, by the prompt's length.
    """
    runner = engine.segment_manager.host.model.runner
    propose = runner.speculator.propose
    rng = random.Random(0)

    def corrected(batch, *args, **kwargs):
        drafts = propose(batch, *args, **kwargs).clone()
        for row, index in enumerate(batch.idx_mapping.tolist()):
            coming = texts[runner.req_states.prompt_len.np[index]][runner.req_states.total_len.gpu[index] :]
            for column, token in enumerate(coming[: drafts.shape[1]]):
                drafts[row, column] = token if rng.random() < 0.75 else (token + 1) % 200
        return drafts

    def load(pointers, mask, *rest, stock=interpreter._interpreter.load):
        return stock(pointers, mask.astype(bool), *rest)  # in the n-gram kernel, the interpreter makes one of integers

    with patch.object(runner.speculator, "propose", corrected), patch.object(interpreter._interpreter, "load", load):
        yield
