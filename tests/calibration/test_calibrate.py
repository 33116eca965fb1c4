"""`calibrate` and its command, as users call them."""

import copy

import pytest
import torch
from accelerate import dispatch_model
from tiny import GEMMA4, RECENT, byte_tokenizer, continue_text, tiny, tokens
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

from kvcompress import CompressedCache, CompressionConfig, Profile, calibrate, enable
from kvcompress.calibration import calibrating, learning, measuring
from kvcompress.calibration.learning import NoGradients, fisher_matrices
from kvcompress.calibration.passages import CALIBRATION_LENGTH, HELD_OUT_LENGTH, choose_passages, joined
from kvcompress.calibration.turns import REPLY_LENGTH
from kvcompress.experiments.replies import feed

TOKENIZER = byte_tokenizer()


@pytest.fixture
def unchecked(monkeypatch):
    """A random model has no habits to learn, so the check would drop parts by chance."""
    monkeypatch.setattr(calibrating, "helpful_parts", lambda profile, *_: profile)


def test_the_model_is_left_as_it_was_and_its_modes_change_nothing(unchecked):
    model = tiny(attention_dropout=0.5)
    expected = calibrate(model, TOKENIZER)
    model.train().lm_head.eval().requires_grad_(False)
    before = copy.deepcopy(model)
    random_state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert calibrate(model, TOKENIZER) == expected
    assert expected.value_metrics and expected.question_queries
    assert torch.equal(random_state, torch.get_rng_state())
    assert [module.training for module in model.modules()] == [module.training for module in before.modules()]
    for now, then in zip(model.parameters(), before.parameters(), strict=True):
        assert torch.equal(now, then) and now.requires_grad == then.requires_grad and now.grad is None


@pytest.mark.skipif(not RECENT, reason="some of these families are newer")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen3_next", {}),
        ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2}),
        ("gpt2", {"max_position_embeddings": 512, "dtype": torch.bfloat16}),
    ],
)
def test_other_builds_get_a_profile_that_they_can_use(unchecked, family, options):
    model = tiny(family, **options)
    profile = calibrate(model, TOKENIZER)
    cache = CompressedCache(model, CompressionConfig(memory="1/4", profile=profile))
    continue_text(model, cache, tokens(300))
    assert profile.value_metrics.keys() == profile.question_queries.keys() == cache.state.compressed_layers.keys()
    assert 0 < cache.kept().max() < 300


def test_a_model_that_turns_autocast_on_gives_gradients(unchecked):
    model = tiny()
    model.forward = torch.autocast("cpu")(model.forward)
    assert calibrate(model, TOKENIZER).value_metrics


def test_checkpointed_layers_give_gradients(unchecked):
    model = tiny()
    for layer in model.model.layers:
        layer.mlp = checkpoint_wrapper(layer.mlp)
    assert calibrate(model, TOKENIZER).value_metrics


def test_enable_notices_weights_that_changed_in_place(unchecked):
    model = tiny()
    config = CompressionConfig(profile=calibrate(model, TOKENIZER))
    with enable(model, config):
        model.model.norm.weight.data += 1
    with pytest.raises(ValueError, match="made for another model"):
        enable(model, config)


def test_it_does_without_gradients_and_a_template_and_says_so(unchecked, caplog):
    class NoBackward(torch.autograd.Function):
        @staticmethod
        def forward(context, states):
            return states.clone()

    model = tiny()
    model.model.norm.register_forward_hook(lambda _, __, output: NoBackward.apply(output))
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = None
    profile = calibrate(model, tokenizer)
    assert not profile.value_metrics and profile.question_queries
    assert "gives no gradients" in caplog.text and "no chat template" in caplog.text


def test_offloaded_weights_give_a_profile_that_fits_the_same_in_memory(unchecked, model, tmp_path, caplog):
    names = ["model.layers.0", "model.layers.1", "model.norm", "model.rotary_emb", "lm_head"]
    spread = dispatch_model(tiny(), dict.fromkeys(names, "cpu") | {"model.embed_tokens": "disk"}, offload_dir=tmp_path)
    profile = calibrate(spread, TOKENIZER)
    assert "some weights are offloaded" in caplog.text and "embed_tokens.weight" in profile.model.weights
    CompressedCache(model, CompressionConfig(profile=profile))


@pytest.mark.parametrize(
    ("effects", "kept"),
    [
        ((-0.1, -0.1), ["value_metrics", "question_queries"]),
        ((0.2, -0.1), ["question_queries"]),
        ((0.2, 0.1), []),
    ],
)
def test_the_check_drops_what_does_harm(monkeypatch, effects, kept):
    parts = dict(zip(["value_metrics", "question_queries"], effects, strict=True))

    def distance(profile, *_):
        return 1 + sum(effect for part, effect in parts.items() if getattr(profile, part, None))

    monkeypatch.setattr(calibrating, "_distance", distance)
    profile = calibrating.helpful_parts(Profile(None, {0: 1}, {0: 1}), None, [])
    assert [part for part in parts if getattr(profile, part)] == kept


@pytest.mark.parametrize("count", [1, 2, 40])
def test_ample_texts_are_split_between_calibrating_and_measuring(count):
    texts = [" ".join(f"{text}-{word}" for word in range(2000 // count)) for text in range(count)]
    passages = choose_passages(TOKENIZER, texts * 2)
    first, second = (set(" ".join(part).split()) for part in passages)
    assert not first & second and len(first | second) >= 2000
    assert len(joined(TOKENIZER, passages.held_out, 1000)) == pytest.approx(1000, abs=30)


def test_short_texts_are_filled_up(caplog):
    passages = choose_passages(TOKENIZER, "A few words of my own.")
    assert joined(TOKENIZER, passages.calibration, 1000).startswith("A few words of my own.\n\nThe")
    assert "built-in ones are added" in caplog.text


def test_the_built_in_texts_are_long_enough_and_distinct(real):
    passages = choose_passages(real[1], None)
    assert not set(passages.calibration) & set(passages.held_out)
    for part, length in zip(passages, (CALIBRATION_LENGTH, HELD_OUT_LENGTH), strict=True):
        assert len(real[1].encode("\n\n".join(part))) > length


def test_bad_input_is_refused(model):
    with pytest.raises(ValueError, match="holds no text"):
        calibrate(model, TOKENIZER, [" "])
    with pytest.raises(TypeError, match="must be strings, not int"):
        calibrate(model, TOKENIZER, [1])
    with pytest.raises(TypeError, match="the model's tokenizer"):
        calibrate(model, ["a text"])
    with pytest.raises(ValueError, match="ids that the model does not have"):
        calibrate(tiny(vocab_size=50), TOKENIZER)
    with pytest.raises(ValueError, match="takes 128 positions"):
        calibrate(tiny(max_position_embeddings=128), TOKENIZER)


def test_the_command_writes_a_profile_and_measures_it(run, folder, model, tmp_path):
    text = "A document that goes on for a while. " * 40
    (tmp_path / "doc.txt").write_text(text)
    code, out, err = run("calibrate", "--model", folder, "--corpus", "doc.txt", "--out", "p.safetensors")
    assert code == 0 and "Taking gradients" in err and "--profile p.safetensors" in out
    assert Profile.load("p.safetensors") == calibrate(model, TOKENIZER, [text])
    lines = {" ".join(words[:2]): words[2:] for words in map(str.split, out.splitlines()[1:6])}
    assert list(lines) == ["4 bits", "memory 1/4", "memory 1/8", "memory 1/16", "memory 1/32"]
    assert 23 < float(lines["memory 1/4"][0].rstrip("%")) <= 25
    assert 0 < float(lines["memory 1/4"][1]) < float(lines["memory 1/16"][1])

    asking = "generate", "Why?", "--model", folder, "--max-new-tokens", 2
    assert run(*asking, "--file", "doc.txt", "--memory", "1/4", "--profile", "p.safetensors")[0] == 0
    assert "not a profile" in run(*asking, "--profile", "doc.txt")[2]


def test_a_measurement_asks_for_quotes_from_its_text_and_counts_real_bytes(model, monkeypatch):
    asked = []

    def only_some_are_right(cache, lead, quotes, batch_size):
        asked.append((TOKENIZER.decode(cache.state.history.ids[0]), quotes))
        return [torch.eye(len(TOKENIZER))[quote.answer] * (index < 2) for index, quote in enumerate(quotes)]

    monkeypatch.setattr(measuring, "HELD_OUT_LENGTH", 1536)
    monkeypatch.setattr(measuring, "quote_logits", only_some_are_right)
    found = measuring.measure(model, TOKENIZER, None, choose_passages(TOKENIZER, None).held_out)
    assert len(asked) == 6 and found.quotes > 2 and found.exact_in_full == 2
    for text, quotes in asked:
        assert all(TOKENIZER.decode(quote.cue + quote.answer) in text for quote in quotes)
    for cost in (found.four_bits, *found.sizes.values()):
        assert cost.exact == 2 and cost.nbytes == pytest.approx(cost.share * found.tokens * 2 * 2 * 32 * 2)


def test_the_command_refuses_a_bad_out_before_it_loads_the_model(run, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "left alone" in run("calibrate", "--model", "absent/", "--out", "notes.txt")[2]
    assert "Cannot write" in run("calibrate", "--model", "absent/", "--out", "notes.txt/p.safetensors")[2]


def test_a_head_that_only_continuation_needs_keeps_its_share(unchecked, model, monkeypatch):
    def one_layer_each(cache, turn, generator):
        is_continuation = len(turn.reply) > REPLY_LENGTH
        feed(cache, turn.fed)
        return {layer: torch.eye(16).repeat(2, 1, 1) * (layer == is_continuation) for layer in (0, 1)}

    monkeypatch.setattr(learning, "fisher_matrices", one_layer_each)
    traces = [metrics[0].trace() for metrics in calibrate(model, TOKENIZER).value_metrics.values()]
    assert traces == pytest.approx([2 * 0.7, 2 * 0.3], abs=1e-4)


def test_a_continuation_that_fails_leaves_the_answers_gradients(unchecked, model, monkeypatch, caplog):
    def only_short_turns(cache, turn, generator):
        if len(turn.reply) > REPLY_LENGTH:
            raise NoGradients("out of memory")
        return fisher_matrices(cache, turn, generator)

    monkeypatch.setattr(learning, "fisher_matrices", only_short_turns)
    assert calibrate(model, TOKENIZER).value_metrics
    assert "continuation gives no gradients (out of memory)" in caplog.text
