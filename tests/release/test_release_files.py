"""A document and stores that releases wrote. Each expected.json holds what its release got from them.

`document-1` and `store-1` are from 13c480a. `store-1-c275592` has the same layout, with files of cache format 4.
Those of `store-1` have cache format 2, so they are migrated first.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from tiny import close
from transformers import AutoModelForCausalLM, AutoTokenizer

import kvcompress
from kvcompress import CompressedDocument, CompressionConfig, PrefixStore

FORMATS = Path(__file__).parents[1] / "formats"
STORE = json.loads((FORMATS / "store-1" / "expected.json").read_text())
LATER_STORE = json.loads((FORMATS / "store-1-c275592" / "expected.json").read_text())


@pytest.fixture
def model():
    return AutoModelForCausalLM.from_pretrained(FORMATS / "model")


@pytest.fixture
def store(tmp_path):
    return PrefixStore(shutil.copytree(FORMATS / "store-1", tmp_path / "store"))  # a store writes to its folder


def test_the_document_answers_as_it_did(model):
    folder = FORMATS / "document-1"
    expected = json.loads((folder / "expected.json").read_text())
    document = CompressedDocument.load(folder / "document.safetensors", model, AutoTokenizer.from_pretrained(folder))
    special = [0, 1, 2, 3]  # these would not show in the answer
    logits = []

    def record(ids, scores):
        logits.append(scores[0, len(special) :])
        return scores

    answer = document.ask(expected["question"], 12, suppress_tokens=special, logits_processor=[record])
    assert answer == expected["answer"]
    close(logits[0], torch.tensor(expected["logits"]))  # these also depend on the template's saved options


def go_on(model, config, store, prompt=STORE["prompt"]):
    """How many of the prompt's tokens were not read again, and the next token's logits."""
    ids = torch.tensor([prompt])
    read = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: read.append(inputs[0].shape[1]))
    with kvcompress.enable(model, replace(config or CompressionConfig(), min_tokens=0), store):
        output = model.generate(ids, max_new_tokens=1, output_logits=True, return_dict_in_generate=True)
    return max(0, ids.shape[1] - sum(read)), output.logits[0][0]


@pytest.mark.parametrize("entry", STORE["entries"], ids=lambda entry: str(entry["config"]))
def test_a_stored_prompt_is_still_a_hit(model, store, entry):
    """An entry's name digests the model's config and all of ours, so a new field in either can make it a miss."""
    assert store.migrate(model) == len(STORE["entries"])
    reused, logits = go_on(model, CompressionConfig(**entry["config"] or {}, min_tokens=0), store)
    assert reused == entry["reused"] == 256
    close(logits, torch.tensor(entry["logits"]))


@pytest.mark.parametrize("entry", LATER_STORE["entries"], ids=lambda entry: str(entry["config"]))
def test_a_prompt_that_c275592_stored_is_still_a_hit(model, tmp_path, monkeypatch, entry):
    monkeypatch.chdir(FORMATS)  # a config names its profile's file
    store = PrefixStore(shutil.copytree("store-1-c275592", tmp_path / "store"))
    reused, logits = go_on(
        model, CompressionConfig(**entry["config"] or {}, min_tokens=0), store, LATER_STORE["prompt"]
    )
    assert reused == entry["reused"] == 1152
    close(logits, torch.tensor(entry["logits"]))


def test_another_config_is_a_miss(model, store):
    store.migrate(model)
    assert go_on(model, CompressionConfig(memory="1/8", seed=1, min_tokens=0), store)[0] == 0


def test_another_config_of_the_model_is_a_miss(model, store):
    store.migrate(model)
    model.config.pretraining_tp = 2
    assert go_on(model, CompressionConfig(min_tokens=0), store)[0] == 0
