"""Each piece of the text belongs to the very tokens that the model is given for it."""

import unicodedata

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from tiny import byte_tokenizer, tiny
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, processors, trainers
from transformers import ByT5Tokenizer, PreTrainedTokenizerFast

from kvcompress.cache.document import Chat, document_ids, document_offsets
from kvcompress.cli.show.pieces import cut

WHOLE = ["👩‍👩‍👧", "🇬🇧", "e\u0301", "कि", "漢"]  # each looks like one character
WORDS = [*WHOLE, "the", " cat", " ", "   ", "\t", "\n", "\n\n  ", "<turn>", "</s>", "<b>", "שלום", "مرحبا"]
MODEL = tiny()


def trained(model, trainer, pre_tokenizer, decoder, template):
    backend = Tokenizer(model)
    backend.normalizer, backend.pre_tokenizer, backend.decoder = normalizers.NFC(), pre_tokenizer, decoder
    backend.train_from_iterator([a + b for a in WORDS for b in WORDS] + ["user: system"], trainer)
    backend.post_processor = processors.ByteLevel(trim_offsets=True)
    return PreTrainedTokenizerFast(tokenizer_object=backend, extra_special_tokens=["<turn>"], chat_template=template)


TEMPLATE = "{% for m in messages %}{{ m.role }}:<turn>{{ m.content }}{% endfor %}"
TOKENIZERS = {
    "bytes": byte_tokenizer(),
    "merged bytes with trimmed offsets": trained(
        models.BPE(),
        trainers.BpeTrainer(vocab_size=300, initial_alphabet=pre_tokenizers.ByteLevel.alphabet(), show_progress=False),
        pre_tokenizers.ByteLevel(add_prefix_space=False),
        decoders.ByteLevel(),
        None,
    ),
    "unigram": trained(
        models.Unigram(),
        trainers.UnigramTrainer(vocab_size=80, special_tokens=["<turn>"], show_progress=False),
        pre_tokenizers.Metaspace(prepend_scheme="never"),
        decoders.Metaspace(prepend_scheme="never"),
        TEMPLATE,
    ),
}


@pytest.mark.parametrize("name", TOKENIZERS)
@given(st.lists(st.sampled_from(WORDS), min_size=1).map("".join).filter(str.strip), st.sampled_from([None, "<turn>"]))
@example(" \n" + "".join(WORDS) + "\n", "<turn>")
def test_each_piece_is_what_its_tokens_spell(name, text, system):
    tokenizer = TOKENIZERS[name]
    offsets = document_offsets(MODEL, tokenizer, text, Chat(system))
    ids = document_ids(MODEL, tokenizer, text, Chat(system))[0, -len(offsets) :].tolist()
    pieces = list(cut(text, offsets))
    assert "".join(piece for piece, _ in pieces) == text
    assert [token for _, tokens in pieces for token in tokens] == list(range(len(ids)))
    for piece, tokens in pieces:
        spelt = unicodedata.normalize("NFC", tokenizer.decode(ids[tokens.start : tokens.stop]))
        assert tokens and spelt.strip() == unicodedata.normalize("NFC", piece).strip()
    for character in WHOLE:
        assert sum(piece.count(character) for piece, _ in pieces) == text.count(character)


def test_tokens_are_joined_only_within_a_character():
    offsets = document_offsets(MODEL, TOKENIZERS["bytes"], "a漢 b")
    assert list(cut("a漢 b", offsets)) == [("a", range(1)), ("漢", range(1, 4)), (" ", range(4, 5)), ("b", range(5, 6))]


def test_a_tokenizer_without_offsets_is_refused():
    with pytest.raises(ValueError, match="cannot say where its tokens lie"):
        document_offsets(MODEL, ByT5Tokenizer(), "Some text.")
