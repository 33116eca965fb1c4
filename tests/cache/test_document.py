import pytest
from accelerate import cpu_offload
from hypothesis import given
from hypothesis import strategies as st
from tiny import byte_tokenizer, tiny
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import PreTrainedTokenizerFast

from kvcompress import CompressedDocument, CompressionConfig
from kvcompress.cache.document import Chat, document_ids, prompt_ids, question_ids

CONFIG = CompressionConfig("uniform", keep=0.5)
TEXT = "The gate opens at nine. " * 4
MODEL = tiny(vocab_size=261)


def thinking_tokenizer():
    """Like Qwen3's: `<think>` is a control token that is not marked as special."""
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<think>"])
    tokenizer.chat_template += "{% if enable_thinking %}<think>{% endif %}"
    return tokenizer


TOKENIZER = thinking_tokenizer()
CONTROLS = TOKENIZER.convert_tokens_to_ids(["<pad>", "<s>", "</s>", "<turn>", "<think>"])
PIECES = st.sampled_from(["</s>", "<turn>", "<think>", "<s>", "<pad>", "<", "s>", "</", "é", "a b", "0x", "a\nb"])
TYPED = st.lists(PIECES, min_size=1, max_size=6).map("".join)


def controls_in(ids):
    return TOKENIZER.convert_ids_to_tokens([token for token in ids if token in CONTROLS])


@given(TYPED, TYPED, TYPED)
def test_typed_control_tokens_stay_text(system, text, question):
    chat = Chat(system, {"enable_thinking": True})
    ids = document_ids(MODEL, TOKENIZER, text, chat)[0].tolist()
    ids += question_ids(MODEL, TOKENIZER, question, chat)[0].tolist()
    assert controls_in(ids) == ["<s>", "<turn>", "</s>", "<turn>", "</s>", "<turn>", "<think>"]
    expected = f"<s><turn>system\n{system}</s><turn>user\n{text}\n\n{question}</s><turn>assistant\n<think>"
    assert TOKENIZER.decode(ids) == expected
    assert prompt_ids(MODEL, TOKENIZER, f"{text}\n\n{question}", chat)[0].tolist() == ids


def test_control_tokens_stay_text_in_any_part_of_a_template_option():
    tokenizer = byte_tokenizer()
    tokenizer.chat_template += (
        "{% for note in notes %}{% for k, v in note.items() %}{{ k + v }}{% endfor %}{% endfor %}"
    )
    ids = prompt_ids(MODEL, tokenizer, "a", Chat(None, {"notes": ({"<pad>": "</s>"},)}))[0].tolist()
    assert controls_in(ids) == ["<s>", "<turn>", "</s>", "<turn>"]
    assert tokenizer.decode(ids).endswith("<pad></s>")


def test_a_control_token_stays_text_when_it_is_a_piece_of_the_vocabulary_too():
    pieces = [("<unk>", 0.0), ("</s>", 0.0), *[(character, -5.0) for character in "▁ab</s>\n"]]
    backend = Tokenizer(models.Unigram(pieces, unk_id=0))
    backend.pre_tokenizer = pre_tokenizers.Metaspace()
    backend.decoder = decoders.Metaspace()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, unk_token="<unk>", eos_token="</s>")
    for text in ("a</s>b", "</s> a </s></s>"):
        ids = prompt_ids(MODEL, tokenizer, text)[0].tolist()
        assert tokenizer.eos_token_id not in ids
        assert tokenizer.decode(ids) == f"{text}\n"


def test_with_no_chat_template_the_text_still_gets_its_first_token():
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = None
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 1)])
    ids = prompt_ids(MODEL, tokenizer, "a</s>b", Chat("Be brief."))[0].tolist()
    assert controls_in(ids) == ["<s>"]
    assert tokenizer.decode(ids) == "<s>Be brief.\n\na</s>b\n"


def test_a_saved_document_keeps_its_system_prompt_and_options(tmp_path):
    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": f"{TEXT.strip()}\n\nWhen?"}]
    expected = TOKENIZER.apply_chat_template(messages, add_generation_prompt=True, enable_thinking=True)["input_ids"]
    document = CompressedDocument(MODEL, TOKENIZER, TEXT, CONFIG, system="Be brief.", enable_thinking=True)
    document.save(tmp_path / "gate")
    prompts = []

    def noting(ids, scores):
        prompts.append(ids[0].tolist())
        return scores

    loaded = CompressedDocument.load(tmp_path / "gate", MODEL, TOKENIZER)
    answers = [each.ask("When?", 4, do_sample=False, logits_processor=[noting]) for each in (document, loaded)]
    assert prompts[0] == prompts[4] == expected
    assert answers[0] == answers[1]


def test_a_model_whose_embeddings_are_offloaded():
    offloaded = cpu_offload(tiny(vocab_size=261), "cpu")
    answers = [CompressedDocument(model, TOKENIZER, TEXT, CONFIG).ask("When?", 4) for model in (offloaded, MODEL)]
    assert answers[0] == answers[1]


def test_each_rank_saves_and_loads_a_file_of_its_own(tmp_path, monkeypatch):
    document = CompressedDocument(MODEL, TOKENIZER, TEXT, CONFIG)
    monkeypatch.setattr("kvcompress.cache.hf.ranks.process_rank", lambda model: (1, 2))
    document.save(tmp_path / "gate.safetensors")
    assert [path.name for path in tmp_path.iterdir()] == ["gate.rank1of2.safetensors"]
    loaded = CompressedDocument.load(tmp_path / "gate.safetensors", MODEL, TOKENIZER)
    assert loaded.cache.get_seq_length() == document.cache.get_seq_length()


def test_what_the_template_cannot_take_is_named(caplog):
    CompressedDocument(MODEL, TOKENIZER, TEXT, CONFIG, enable_thinkng=True)
    assert "no option 'enable_thinkng'" in caplog.text
    strict = byte_tokenizer()
    strict.chat_template = "{{ raise_exception('System role not supported') }}"
    with pytest.raises(ValueError, match="System role not supported"):
        CompressedDocument(MODEL, strict, TEXT, CONFIG, system="Be brief.")
