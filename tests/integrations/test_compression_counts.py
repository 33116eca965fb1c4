"""Every harness says how many requests were compressed, and how far."""

import pytest
from tiny import byte_tokenizer, feed, tokens
from transformers import DynamicCache

from kvcompress.experiments import run
from kvcompress.experiments.corpus import read_corpus

LONG = read_corpus([])[0].text[:600]
SHORT = LONG[:90]


@pytest.fixture
def adapter(model):
    pytest.importorskip("lm_eval")
    from kvcompress.integrations.lm_eval import CompressedLM

    return lambda **options: CompressedLM(model, tokenizer=byte_tokenizer(), **options)


def requests(kind, texts, new_tokens=4):
    from lm_eval.api.instance import Instance

    rest = {"loglikelihood": [" yes"], "generate_until": [{"until": [], "max_gen_toks": new_tokens}]}.get(kind, [])
    return [Instance(kind, {}, (text, *rest), index) for index, text in enumerate(texts)]


@pytest.mark.parametrize("kind", ["loglikelihood", "loglikelihood_rolling", "generate_until"])
def test_lm_eval_logs_and_saves_its_counts(adapter, kind, caplog):
    lm = adapter(memory="1/4", batch_size=1)
    getattr(lm, kind)(requests(kind, [SHORT, LONG, SHORT[1:]]))
    unit = "windows" if kind == "loglikelihood_rolling" else "requests"
    counts = {unit: 3, "compressed": 1, "mean_share": pytest.approx(0.25, abs=0.02)}
    assert lm.get_model_info()["kvcompress"] == {kind: counts}
    assert f"{kind}: 1 of 3 {unit} were compressed" in caplog.text

    lm.loglikelihood(requests("loglikelihood", [SHORT]))  # another evaluation counts afresh
    assert lm.get_model_info()["kvcompress"] == {"loglikelihood": {"requests": 1, "compressed": 0, "mean_share": None}}


@pytest.mark.parametrize("beams", [1, 2])
def test_lm_eval_counts_each_request_of_a_batch(adapter, beams):
    lm = adapter(memory="1/4", batch_size=3)
    batch = requests("generate_until", [SHORT, LONG, SHORT[1:]])
    for request in batch:
        request.args[1]["num_beams"] = beams
    lm.generate_until(batch)
    assert (lm.counts.total, lm.counts.uncompressed) == (3, 2)


def test_a_compression_that_no_score_has_met_does_not_count(adapter):
    lm = adapter(keep=0.5)
    lm.generate_until(requests("generate_until", [LONG], new_tokens=1))
    assert lm.counts.uncompressed == 1
    lm.loglikelihood_rolling(requests("loglikelihood_rolling", [SHORT]))
    assert lm.counts.uncompressed == 1


def test_the_press_counts_its_contexts(model, caplog):
    pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    press = KVCompressPress(memory="1/4")
    for length in (400, 90):
        with press(model):
            feed(model, DynamicCache(), tokens(length))
    assert press.counts.summary() == {"contexts": 2, "compressed": 1, "mean_share": pytest.approx(0.25, abs=0.02)}
    assert "1 of 2 contexts were compressed" in caplog.text


def test_an_experiment_counts_its_contexts(folder, tmp_path, caplog):
    settings = {"methods": "uniform", "memory": "1/4", "tokens": (240, 400), "documents": 2, "steps": 0, "seeds": 2}
    summary = run("fidelity", tmp_path, model=folder, **settings)
    counts = {"contexts": 2, "compressed": 1, "mean_share": pytest.approx(0.25, abs=0.02)}
    assert summary["findings"]["compression"] == {"uniform, memory 1/4": counts}
    for text in (caplog.text, (tmp_path / "fidelity/report.html").read_text()):
        assert "uniform, memory 1/4: 1 of 2 contexts were compressed" in text
