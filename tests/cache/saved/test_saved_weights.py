"""A saved cache, and a stored prefix, belong to every number of one model, however it holds them."""

from dataclasses import replace

import pytest
import torch
from stored import reused
from tiny import SUPPORTED, close, continue_text, feed, tiny, tokens
from torch import nn

import kvcompress
from kvcompress import CompressedCache, CompressionConfig, PrefixStore
from kvcompress.cache.fingerprint import model_checksums
from kvcompress.cache.hf.host.weights import resident_weight
from kvcompress.storage.saved import SavedCache

pytestmark = pytest.mark.filterwarnings("ignore:.*deprecated")  # torch.ao

CONFIG = CompressionConfig("uniform", keep=0.25)
DOCUMENT = tokens(400)


def as_parameters(model):
    return model


def as_buffers(model, persistent=True):
    for module in model.model.modules():
        if isinstance(module, nn.Linear):
            weight = module.weight.data
            del module.weight
            module.register_buffer("weight", weight, persistent)
    return model


def as_buffers_of_no_checkpoint(model):
    return as_buffers(model, persistent=False)


def as_dynamic_int8(model):
    return torch.ao.quantization.quantize_dynamic(model, {nn.Linear}, inplace=True)


def as_torchao(model, name="Int8WeightOnlyConfig"):
    quantization = pytest.importorskip("torchao.quantization")
    quantization.quantize_(model, getattr(quantization, name)())
    return model


def tuned():
    """Return a model that differs in one number, which a sample of the matrix leaves out."""
    model = tiny()
    model.model.layers[0].self_attn.v_proj.weight.data[0, 1] += 0.05
    return model


def save(model, path):
    feed(model, cache := CompressedCache(model, CONFIG), tokens(60))
    cache.save(path)
    return path


@pytest.mark.parametrize("held", [as_parameters, as_buffers, as_buffers_of_no_checkpoint, as_dynamic_int8, as_torchao])
def test_one_other_number_makes_another_model(held, tmp_path):
    model, same, other = held(tiny()), held(tiny()), held(tuned())
    path = save(model, tmp_path / "cache")
    assert CompressedCache.load(path, same).get_seq_length() == 60
    with pytest.raises(ValueError, match="other weights"):
        CompressedCache.load(path, other)
    store = PrefixStore()
    assert [reused(each, store, DOCUMENT) for each in (model, same, other)] == [0, 384, 0]


def test_a_change_in_place_to_any_tensor_is_noticed(model, tmp_path):
    path = save(model, tmp_path / "cache")
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        numbers = tensor.data.view(-1)
        before = numbers[1].clone()
        numbers[1] += 0.1
        with pytest.raises(ValueError, match="other weights"):
            CompressedCache.load(path, model)
            pytest.fail(name)
        numbers[1] = before
    CompressedCache.load(path, model)


def test_what_may_differ_between_copies_of_one_model_does_not_count(model, tmp_path):
    path = save(model, tmp_path / "cache")
    frequencies = model.model.rotary_emb.inv_freq
    frequencies.copy_(frequencies.nextafter(frequencies + 1))  # as on another processor
    assert CompressedCache.load(path, model).get_seq_length() == 60
    assert CompressedCache.load(path, model.model).get_seq_length() == 60  # with no head


DYNAMIC = {"rope_parameters": {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}, "max_position_embeddings": 32}


@pytest.mark.parametrize(("family", "options"), [*((family, {}) for family in SUPPORTED), ("llama", DYNAMIC)])
def test_running_a_model_does_not_change_its_checksums(family, options):
    model = tiny(family, **options)
    before = model_checksums(model)
    model(tokens(40))
    assert model_checksums(model) == before


def test_a_float_models_cache_is_not_its_quantised_copys(model, tmp_path):
    with pytest.raises(ValueError, match="other weights"):
        CompressedCache.load(save(model, tmp_path / "cache"), as_dynamic_int8(tiny()))


def test_an_older_file_opens_with_a_warning_if_it_cannot_vouch_for_packed_weights(model, tmp_path, caplog):
    for each, warnings in ((model, 0), (as_buffers(tiny()), 1)):
        path = save(each, tmp_path / "cache")
        replace(SavedCache.read(path), notes={}).write(path)
        for _ in range(2):
            assert CompressedCache.load(path, each).get_seq_length() == 60
        assert caplog.text.count("did not record packed weights") == warnings


@pytest.mark.parametrize("name", ["Int8WeightOnlyConfig", "Float8WeightOnlyConfig", "IntxWeightOnlyConfig"])
def test_torchaos_weights_are_compressed_as_the_floats_that_they_stand_for(name, tmp_path):
    model = as_torchao(tiny(), name)
    in_floats = tiny()
    for place, module in in_floats.named_modules():
        if isinstance(module, nn.Linear):
            module.weight.data = model.get_submodule(place)(torch.eye(module.in_features)).T.contiguous()
            close(resident_weight(model.get_submodule(place)), module.weight, 1e-6)

    found = []
    for each in (in_floats, model, model):  # the last from the folder
        with kvcompress.enable(each, CompressionConfig(keep=0.5, min_tokens=0), PrefixStore(tmp_path)):
            found.append(continue_text(each, None, DOCUMENT, 1, return_dict_in_generate=True, output_logits=True))
    close(found[1].logits[0], found[0].logits[0], 1e-2)
    close(found[2].logits[0], found[1].logits[0])
