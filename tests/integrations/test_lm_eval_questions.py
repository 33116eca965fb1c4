"""The lm-eval adapter with the question prefilled after the compression."""

import pytest
import torch
from oracle import oracle, snapshot
from tiny import byte_tokenizer, feed

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.experiments.corpus import read_corpus

pytest.importorskip("lm_eval")

from lm_eval.api.instance import Instance

from kvcompress.integrations.lm_eval import CompressedLM

TOKENIZER = byte_tokenizer()
CONFIG = CompressionConfig("uniform", 0.2)
CONTEXT = "Question: an example? Yés.\n" + read_corpus([])[0].text[:250] + "\n"
QUESTION = "Question: what does the text above say, in short? Answer:"


def adapter(model, **options):
    return CompressedLM(model, CONFIG, tokenizer=TOKENIZER, **options)


def compressed_context(model):
    cache = CompressedCache(model, CONFIG)
    feed(model, cache, torch.tensor([TOKENIZER.encode(CONTEXT)]))
    return snapshot(cache)


def test_an_answer_is_written_from_the_compressed_context_and_the_whole_question(model):
    held = compressed_context(model)
    ids = torch.tensor([TOKENIZER.encode(CONTEXT + QUESTION)])
    for _ in range(8):
        ids = torch.cat([ids, oracle(model, ids, held)[:, -1:].argmax(2)], 1)
    expected = TOKENIZER.decode(ids[0, -8:], skip_special_tokens=True)

    request = Instance("generate_until", {}, (CONTEXT + QUESTION, {"until": [], "max_gen_toks": 8}), 0)
    assert adapter(model, question_start="Question:").generate_until([request]) == [expected]
    assert adapter(model).generate_until([request]) != [expected]


def test_a_log_likelihood_is_scored_from_the_compressed_context_and_the_whole_question(model):
    ids = torch.tensor([TOKENIZER.encode(CONTEXT + QUESTION + " yes")])
    log_probabilities = oracle(model, ids, compressed_context(model))[0, -5:-1].log_softmax(1)
    expected = log_probabilities.gather(1, ids[0, -4:, None]).sum().item()

    request = Instance("loglikelihood", {}, (CONTEXT + QUESTION, " yes"), 0)
    [(found, _)] = adapter(model, question_start="Question:").loglikelihood([request])
    assert found == pytest.approx(expected, abs=1e-3)


def test_ruler_s_own_templates_are_cut_between_the_context_and_the_question(model):
    from lm_eval.tasks.ruler import fwe_utils, qa_utils, vt_utils  # the others build long word lists when imported

    lm = adapter(model, question_start="ruler")
    for template in (fwe_utils.TEMPLATE, qa_utils.TEMPLATE, vt_utils.TEMPLATE):
        example = template.format(context="An example.", query="1", num_v=5)
        ids = TOKENIZER.encode(example + template.format(context="The context.", query="2", num_v=5))
        assert TOKENIZER.decode(ids[: lm._tokens_to_compress(ids)]).rstrip().endswith("The context.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"question_start": "("}, "not a regular expression"),
        ({"question_start": ""}, "matches anywhere"),
        ({"question_start": "Question:", "batch_size": "auto"}, "batch_size 1"),
        ({"question_start": "Query:"}, "matches nowhere"),
        ({"question_start": "Question: an"}, "matches nowhere after the start"),
    ],
)
def test_a_question_that_cannot_be_found_is_refused(model, options, message):
    request = Instance("generate_until", {}, (CONTEXT + QUESTION, {"until": [], "max_gen_toks": 1}), 0)
    with pytest.raises(ValueError, match=message):
        adapter(model, **options).generate_until([request])


def test_a_special_token_is_no_context(model):
    lm = adapter(model, question_start="^Question:|Question: who")
    with pytest.raises(ValueError, match="matches nowhere after the start"):
        lm._tokens_to_compress([TOKENIZER.eos_token_id, *TOKENIZER.encode("Question: who?")])
    assert lm._tokens_to_compress(TOKENIZER.encode("Text.\nQuestion: why?")) == 6


def test_offload_serves_generated_answers_and_counts_what_they_take_back(model):
    lm = CompressedLM(model, memory="1/2", offload="cpu", tokenizer=TOKENIZER, question_start="Question:")
    lm.generate_until([Instance("generate_until", {}, (CONTEXT + QUESTION, {"until": [], "max_gen_toks": 3}), 0)])
    assert lm.counts.shares[0] > 1 / 2
    with pytest.raises(ValueError, match="would read the offloaded copy"):
        lm.loglikelihood([Instance("loglikelihood", {}, (CONTEXT + QUESTION, " yes"), 0)])
