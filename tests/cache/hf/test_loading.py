"""Where a model comes from: the hub, a folder or a GGUF file."""

import sys

import pytest
import torch
from huggingface_hub import constants
from tiny import QUARTER, byte_tokenizer, feed, save_tiny, tiny, tokens

from kvcompress import CompressedCache, load_model
from kvcompress.cache.hf import loading


@pytest.fixture(autouse=True)
def nothing_downloaded(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))


@pytest.fixture
def downloaded(tmp_path):
    """A tiny model in bfloat16, where the hub's client would have put the default."""
    repository = tmp_path / "hub" / f"models--{loading.DEFAULT_HUB_ID.replace('/', '--')}"
    commit = "a" * 40
    (repository / "refs").mkdir(parents=True)
    (repository / "refs" / "main").write_text(commit)
    return save_tiny(repository / "snapshots" / commit, dtype=torch.bfloat16)


def interleaved(weight, heads):
    """llama.cpp's RoPE pairs neighbouring dimensions of a head, where transformers' pairs its two halves."""
    return weight.reshape(heads, 2, -1, weight.shape[1]).transpose(1, 2).reshape(weight.shape)


def write_gguf(model, path):
    gguf = pytest.importorskip("gguf")
    config = model.config
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_name("tiny")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_rope_dimension_count(config.head_dim)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_vocab_size(config.vocab_size)

    vocabulary = byte_tokenizer().get_vocab()
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list([*sorted(vocabulary, key=vocabulary.get), "ab", "cd"])
    writer.add_token_types([gguf.TokenType.NORMAL] * (len(vocabulary) + 2))
    writer.add_token_merges(["a b", "c d"])  # transformers 5.2 takes a list of one for a string
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(0)

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    rotated = {"q_proj": config.num_attention_heads, "k_proj": config.num_key_value_heads}
    for name, weight in model.state_dict().items():
        heads = rotated.get(name.split(".")[-2])
        stored = interleaved(weight, heads) if heads else weight
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), stored.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def same_logits(loaded, original):
    ids = torch.arange(20)[None]
    return torch.allclose(loaded(ids).logits, original(ids).logits, atol=1e-5)


def test_a_gguf_file_gives_its_model_and_is_converted_once(model, tmp_path, caplog):
    path = write_gguf(model, tmp_path / "tiny.gguf")
    for _ in range(2):
        assert same_logits(load_model(path)[0], model)
    assert caplog.text.count("Converting tiny.gguf") == 1


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, torch.float32),
        ({"dtype": None}, torch.float32),
        ({"dtype": "float16"}, torch.float16),
        ({"torch_dtype": torch.float16}, torch.float16),
    ],
)
def test_the_default_runs_in_float32_unless_told_otherwise(downloaded, options, dtype):
    assert load_model(**options)[0].dtype == dtype


def test_once_downloaded_the_default_needs_no_connection(downloaded, monkeypatch, caplog):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)  # the client's own request, never retried
    monkeypatch.setattr("socket.getaddrinfo", lambda *args, **options: pytest.fail("It asked the hub."))
    model, _ = load_model()
    assert model.name_or_path == loading.DEFAULT_HUB_ID
    assert "Downloading" not in caplog.text


def test_half_a_download_is_not_taken_for_the_model(downloaded):
    assert loading.locate(None) == downloaded
    (downloaded / "tokenizer.json").unlink()
    assert loading.locate(None) == loading.DEFAULT_HUB_ID


def cut(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


@pytest.fixture(params=["default", "hub id", "folder"])
def name(request, downloaded):
    return {"default": None, "hub id": loading.DEFAULT_HUB_ID, "folder": downloaded}[request.param]


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("file", ["model.safetensors", "tokenizer.json", "config.json"])
def test_a_file_that_is_cut_short_is_named(downloaded, name, file, share):
    cut(downloaded / file, share)
    with pytest.raises(OSError, match=f"{file} is cut short .* Delete {downloaded / file}"):
        load_model(name)


@pytest.mark.parametrize(
    ("file", "lacking"), [("model.safetensors", "its weights"), ("tokenizer.json", "its tokenizer")]
)
def test_a_file_that_did_not_arrive_is_named(downloaded, name, file, lacking):
    (downloaded / file).unlink()
    with pytest.raises(OSError, match=f"lacks {lacking}"):
        load_model(name)


def test_a_shard_that_did_not_arrive_is_named(downloaded, name, model):
    (downloaded / "model.safetensors").unlink()
    model.save_pretrained(downloaded, max_shard_size="100KB")
    shard = max(downloaded.glob("model-*"))
    shard.unlink()
    with pytest.raises(OSError, match=f"lacks {shard.name}"):
        load_model(name)


def test_a_clone_without_git_lfs(downloaded):
    (downloaded / "model.safetensors").write_text("version https://git-lfs.github.com/spec/v1\nsize 1000\n")
    with pytest.raises(OSError, match="git lfs pull"):
        load_model(downloaded)


def test_an_empty_tokenizer_is_not_passed_off_as_the_models(tmp_path):
    tiny("qwen2").save_pretrained(tmp_path / "qwen")
    with pytest.raises(OSError, match="lacks its tokenizer"):
        load_model(tmp_path / "qwen")


def test_a_chat_template_that_may_not_have_arrived(downloaded, caplog):
    for file in ("tokenizer_config.json", "chat_template.jinja"):
        (downloaded / file).unlink()
    load_model(downloaded)
    assert "runs with no chat template" in caplog.text


def test_another_fault_is_not_blamed_on_the_download(downloaded):
    (downloaded / "model.safetensors").unlink()
    (downloaded / "config.json").write_text('{"model_type": "unheard_of"}')
    with pytest.raises(ValueError, match="unheard_of"):
        load_model(downloaded)


@pytest.mark.parametrize("share", [0.001, 0.01, 0.5, 0.99])
def test_a_gguf_file_that_is_cut_short(model, tmp_path, share):
    cut(write_gguf(model, tmp_path / "tiny.gguf"), share)
    with pytest.raises(OSError, match="cut short"):
        load_model(tmp_path / "tiny.gguf")


def test_another_revision_is_not_answered_with_the_downloaded_one(downloaded):
    with pytest.raises(OSError, match="could not be fetched"):
        load_model(revision="other")


def test_a_cache_of_the_default_names_the_dtype_that_the_named_model_needs(downloaded, tmp_path):
    model, _ = load_model()
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, tokens(20))
    cache.save(tmp_path / "cache")
    with pytest.raises(ValueError, match="with the dtype float32"):
        CompressedCache.load(tmp_path / "cache", load_model(loading.DEFAULT_HUB_ID)[0])
    named, _ = load_model(loading.DEFAULT_HUB_ID, dtype="float32")
    assert CompressedCache.load(tmp_path / "cache", named).get_seq_length() == 20


def test_a_copy_in_our_cache_folder_does_not_stand_in_for_the_default(downloaded, tmp_path):
    save_tiny(tmp_path / "cache" / "kvcompress" / "SmolLM2-135M-Instruct.Q4_1")
    assert loading.locate(None) == downloaded


def test_a_gguf_file_names_the_extra_that_it_needs(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "gguf", None)
    (tmp_path / "tiny.gguf").write_bytes(b"GGUF")
    with pytest.raises(ImportError, match=r'pip install "\.\[gguf\]"'):
        load_model(tmp_path / "tiny.gguf")


def test_with_no_hub_the_default_gives_the_remedy_and_the_cause(caplog):
    with pytest.raises(OSError, match="name a model folder") as raised:
        load_model()
    assert str(raised.value.__cause__) in str(raised.value)
    assert "Downloading" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("gone.gguf", "no such file"),
        ("text.gguf", "not a GGUF file"),
        ("gone", "no such model"),
        ("", "no config.json"),
    ],
)
def test_a_model_that_is_not_there(tmp_path, name, message):
    (tmp_path / "text.gguf").write_text("hello")
    with pytest.raises((OSError, ValueError), match=message):
        load_model(tmp_path / name)
