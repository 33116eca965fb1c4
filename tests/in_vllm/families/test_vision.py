"""Engines that take images. Their texts are compressed, and a request with an image is not."""

import numpy as np
import pytest
import torch
import transformers
from compiled_ops import standing_in
from engines import answer_of, greedy, running, stock_answer, text
from PIL import Image
from safetensors.torch import load_file, save_file
from tiny import COMMON, GROUPED, IMAGE, _with_vision, byte_tokenizer, continue_text, tiny_gemma_vl

from kvcompress import CompressionConfig

PICTURE = Image.fromarray(np.random.default_rng(0).integers(256, size=(16, 16, 3), dtype=np.uint8))
WORDS = [min(token, 250) for token in text(330)]  # none stands for an image
OPTIONS = {"pool_tokens": 16384, "max_model_len": 1024, "limit_mm_per_prompt": {"image": 1}}


@pytest.fixture(autouse=True)
def without_torchvision():
    with standing_in():
        yield


def save(model, folder):
    """vLLM wants a vision tower's weights under the names that published checkpoints give them."""
    model.save_pretrained(folder)
    weights = load_file(folder / "model.safetensors")
    renamed = {name.replace("vision_tower.", "vision_tower.vision_model."): each for name, each in weights.items()}
    save_file(renamed, folder / "model.safetensors")


def tokenizer_with(**ids):
    tokenizer = byte_tokenizer()
    tokenizer._set_model_specific_special_tokens(
        {name: tokenizer.convert_ids_to_tokens(id) for name, id in ids.items()}
    )
    return tokenizer


def test_a_request_with_an_image_is_served_uncompressed(tmp_path):
    vision = {"model_type": "clip_vision_model", "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2}
    vision |= {"num_attention_heads": 2, "image_size": 16, "patch_size": 4, "hidden_act": "relu"}
    language = COMMON | GROUPED | {"model_type": "llama"}
    model = _with_vision("llava", text_config=language, vision_config=vision, image_token_index=IMAGE)
    model.model.multi_modal_projector.linear_2.weight.data *= 100  # so that the picture matters
    images = transformers.CLIPImageProcessorPil(size={"shortest_edge": 16}, crop_size={"height": 16, "width": 16})
    sizes = {"patch_size": 4, "vision_feature_select_strategy": "default", "num_additional_image_tokens": 1}
    save(model, tmp_path)
    transformers.LlavaProcessor(images, tokenizer_with(image_token=IMAGE), **sizes).save_pretrained(tmp_path)

    with running(tmp_path, CompressionConfig(memory="1/8"), enable_prefix_caching=True, **OPTIONS) as engine:
        prompt = {"prompt_token_ids": [*WORDS, IMAGE, 5], "multi_modal_data": {"image": PICTURE}}
        with_image, text_alone = engine.llm.generate([prompt, {"prompt_token_ids": WORDS}], greedy(), use_tqdm=False)
    ids = torch.tensor([[*WORDS, *[IMAGE] * 16, 5]])
    pixels = images(PICTURE, return_tensors="pt").pixel_values
    assert answer_of(with_image) == continue_text(model, None, ids, pixel_values=pixels)[0, -6:].tolist()
    assert len(answer_of(text_alone)) == 6 and answer_of(text_alone) != stock_answer(model, WORDS)


@pytest.mark.filterwarnings("ignore:`Gemma3ProcessorKwargs` is deprecated")  # vLLM imports it
def test_an_image_that_needs_attention_both_ways_fails_alone(tmp_path):
    model = tiny_gemma_vl()
    model.resize_token_embeddings(IMAGE + 5)
    images = transformers.Gemma3ImageProcessorPil(size={"height": 16, "width": 16})
    tokenizer = tokenizer_with(image_token=IMAGE, boi_token=257, eoi_token=256)
    tokenizer.add_tokens(["\n" * count for count in range(1, 5)])  # vLLM joins those around an image
    save(model, tmp_path)
    transformers.Gemma3Processor(images, tokenizer, image_seq_length=16).save_pretrained(tmp_path)

    with running(tmp_path, CompressionConfig(keep=1.0), **OPTIONS) as engine:
        prompt = {"prompt_token_ids": [*WORDS, 257, 5], "multi_modal_data": {"image": PICTURE}}
        with_image, text_alone = engine.llm.generate([prompt, {"prompt_token_ids": WORDS}], greedy(), use_tqdm=False)
        assert "in both directions" in str(engine.failures.call_args)
    assert with_image.outputs[0].finish_reason == "error"
    assert answer_of(text_alone) == stock_answer(model, WORDS)
