"""The page of `kvcompress show`, as an HTML parser reads it, against a count of the cache's unpacked entries."""

import copy
import os
import re
from collections import Counter
from pathlib import Path

import pytest
import torch
from bs4 import BeautifulSoup
from tiny import GEMMA4, GROUPED, LATENT, MAMBA, NEWEST, RECENT, byte_tokenizer, feed, tiny
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressedDocument, CompressionConfig
from kvcompress.cache.document import question_ids

TEXT = "A document that goes on for a while. " * 12 + "The end."  # each character is one token
AWKWARD = (
    "\n \t</span></div><script>alert(1)</script> &amp; <!-- {{ 1 + 1 }} \" ' <turn>user</s>\n\n\n"
    "שלום עולם (1) مرحبا \u202eabc\u202c\t👩‍👩‍👧 🇬🇧 e\u0301 漢字\x0c\x1b[0m\u00a0\u2028  \n"
)


@pytest.fixture
def show(run, monkeypatch):
    def show(model, text, *words):
        monkeypatch.setattr("kvcompress.cli.show.command.load", lambda *_: (model, byte_tokenizer()))
        Path("doc.txt").write_text(text, encoding="utf-8")
        code, _, err = run("show", "doc.txt", "--max-new-tokens", 5, *words)
        assert code == 0, err
        return BeautifulSoup(Path("kept.html").read_bytes(), "html.parser", preserve_whitespace_tags={"div", "dd"})

    return show


def flags(settings):
    return [word for name, value in settings.items() for word in (f"--{name.replace('_', '-')}", value)]


def figure(element, pattern):
    found = re.search(pattern, element["title"])
    return float(found[1].replace(",", "")) if found else 0


def nbytes(element):
    return figure(element, r"([\d,]+) bytes")


def entries_in(cache, index, head):
    """Return each entry's position, bit width, and bytes as the manual gives them."""
    layer, positions = cache.layers[index], cache.positions(index, head).tolist()
    dims = [layer.keys.shape[3]] * (1 if layer.values is layer.keys else 2)
    unquantised = 8 * layer.keys.itemsize
    if getattr(layer, "segment", None) is None:
        return [(position, unquantised, sum(dims) * unquantised // 8) for position in positions]
    entries = layer.entries_of(0, None, layer.oldest(layer.seen))
    widths = (
        [32] * len(positions) if entries.codes is None else entries.codes.bits[head][entries.present[head]].tolist()
    )
    widths = [unquantised if bits == 32 else bits for bits in widths]
    return [(at, b, sum(dims) * b // 8 + (8 if b <= 8 else 6)) for at, b in zip(positions, widths, strict=True)]


CASES = {
    "quantised": ({}, {"memory": "1/3"}, True),
    "unquantised": ({"dtype": torch.bfloat16}, {"keep": "1/4"}, True),
    "too short": ({}, {"min_tokens": 1000}, True),
    "compressed windows": ({"family": "gemma3_text", "sliding_window": 100}, {"memory": "1/2"}, True),
    "plain windows": ({"family": "gemma3_text"}, {"budget": 60, "method": "uniform"}, True),
    "recurrent layers": ({"family": "qwen3_next"}, {"memory": "1/3"}, RECENT),
    "hybrid layers": ({"family": "falcon_h1", **GROUPED, **MAMBA}, {"keep": "1/2", "bits": 4}, RECENT),
    "MLA": ({"family": "deepseek_v3", **LATENT}, {"memory": "1/3"}, RECENT),
    "shared layers": ({"family": "gemma4_text", "num_kv_shared_layers": 2, **GEMMA4}, {"memory": "1/2"}, NEWEST),
}


@pytest.mark.parametrize("case", [name for name, (*_, is_supported) in CASES.items() if is_supported])
def test_the_figures_are_those_of_the_caches_entries(show, case):
    options, settings, _ = CASES[case]
    model = tiny(**options)
    page = show(model, TEXT, *flags(settings))
    cache = CompressedDocument(model, byte_tokenizer(), TEXT, CompressionConfig(**settings)).cache
    heads = cache.kept()[:, 0].nonzero().tolist()
    bits, keeping, numbers, head_bytes = Counter(), Counter(), 0, []
    for layer, head in heads:
        entries, dim = entries_in(cache, layer, head), cache.layers[layer].keys.shape[3]
        bits.update({position: width * dim for position, width, _ in entries})
        keeping.update(position for position, _, _ in entries)
        numbers += dim
        head_bytes.append(sum(size for _, _, size in entries))

    spans = page.select("#text [title]")
    assert [span.text for span in spans] == list(TEXT)
    shades = []
    for position, span in enumerate(spans, cache.get_seq_length() - len(TEXT)):
        assert span["title"].startswith(f"Token {position}:")
        assert figure(span, r": (\S+) bits") == pytest.approx(bits[position] / numbers, rel=0.005)
        assert f"kept by {keeping[position]} of {len(heads)} heads" in span["title"]
        shades.append((bits[position] / numbers, span["class"][0]))
    for mean, shade in shades:
        legend = page.select_one(f".legend .{shade}").text
        assert (mean == 0) == (legend == "none") and ("≤" not in legend or mean <= float(legend[1:]) + 1e-9)
    assert [shade for _, shade in sorted(shades)] == sorted(shade for _, shade in shades)
    assert [nbytes(cell) for cell in page.select("#heads td")] == head_bytes
    assert sum(map(nbytes, page.select("#device, #recurrent"))) == cache.nbytes
    assert nbytes(page.find(id="host")) == 0 and ("too short" in page.text) == (case == "too short")

    full = DynamicCache(config=model.config)
    feed(model, full, cache.state.history.ids.long())
    layers = [layer for layer in full.layers if getattr(layer, "keys", None) is not None]
    if case != "plain windows":  # their spare tokens count as the full cache's
        assert nbytes(page.find(id="full")) == 2 * sum(layer.keys.numel() + layer.values.numel() for layer in layers)


def test_the_text_stays_text(show, model):
    text, question = AWKWARD * 12, "<img src=x> </dd><turn>?"
    page = show(model, text, "--question", question, "--system", "</s>", "--keep", "1/4", "--method", "uniform")
    assert page.find(id="text").text == text and page.find(id="question").text == question
    blocks = page.select("#text > span")
    assert len(blocks) > 1 and all(block.text.endswith("\n") for block in blocks)
    assert not page.select("script, img, link, [src]") and "url(" not in page.style.text
    ids = [element["id"] for element in page.select("[id]")]
    assert len(ids) == len(set(ids)) and all(link["href"][1:] in ids for link in page.select("[href]"))


def test_one_character_is_a_text(show, model):
    assert show(model, "漢").select_one("#text [title^='Mean of tokens']").text == "漢"


@pytest.mark.parametrize("offload", ["cpu", "./copies"])
def test_what_a_question_takes_back_is_marked(show, model, offload):
    settings = {"memory": "1/6", "offload": offload}
    page = show(model, TEXT, "--question", "Why?", *flags(settings))
    document = CompressedDocument(model, byte_tokenizer(), TEXT, CompressionConfig(**settings))
    asked = copy.deepcopy(document.cache)
    feed(model, asked, question_ids(model, document.tokenizer, "Why?"))
    taking = Counter(at for layer in (0, 1) for head in (0, 1) for at in asked.taken_back(layer, head).tolist())
    assert taking and page.find(id="answer").text == document.ask("Why?", 5)
    for position, span in enumerate(page.select("#text [title]"), document.cache.get_seq_length() - len(TEXT)):
        assert figure(span, r"taken back by (\d+)") == taking[position]
        reached = [x["class"][0] for x in page.select(".legend [class^=u]") if taking[position] >= int(x.text[:-1])]
        assert [name for name in span["class"] if name[0] == "u"] == reached[-1:]
    assert nbytes(page.find(id="host")) == document.cache.offloaded_bytes > 0
    assert nbytes(page.find(id="asked")) == asked.nbytes


@pytest.mark.parametrize(
    ("taken", "passage"),
    [
        ("The cat is named Marmalade.", "The cat is named Marmalade."),
        ("cat is named Marmala", "cat is named Marmalade."),
        ("cat is named Mar", "cat is named Mar"),
        ("Marmalade. Or Ginge", "Marmalade. Or Ginger."),
    ],
)
def test_the_passage_is_what_this_question_takes_back_and_another_would_not(show, model, monkeypatch, taken, passage):
    text = TEXT * 2 + " The cat is named Marmalade. Or Ginger."
    first = 2 + len("user\n") + text.index(taken)  # after <s> and <turn>

    def taken_back(cache, layer, head):
        is_asked = "Who?" in byte_tokenizer().decode(cache.state.history.ids[0])
        return torch.tensor([*range(20, 90), *(range(first, first + len(taken)) if is_asked and layer else ())])

    monkeypatch.setattr(CompressedCache, "taken_back", taken_back)
    page = show(model, text, "--question", "Who?", "--keep", "1/4", "--method", "uniform")
    marked = page.select("#text .p")
    assert "".join(span.text for span in marked) == page.find(id="passage").text == passage
    assert page.find(id="passage")["href"] == "#" + marked[0]["id"]


def test_without_offloading_the_compressed_cache_answers_and_the_page_says_so(show, model):
    page = show(model, TEXT, "--question", "Why?")
    assert page.find(id="answer").text == CompressedDocument(model, byte_tokenizer(), TEXT).ask("Why?", 5)
    assert "add --offload cpu" in page.text and not page.select(".u1, .u2, .u3, #asked")


def test_a_question_that_is_compressed_itself_is_marked_too(show, model):
    page = show(model, TEXT, "--question", "Why? " * 60, "--offload", "cpu")
    assert page.select("#text [title*='taken back']") and page.find(id="asked")


def test_a_lost_copy_is_explained(show, model):
    page = show(model, TEXT, "--question", "Why?", "--offload", "cpu", "--offload-limit", "1KiB")
    assert "the offloaded copy was lost" in page.text and not page.select(".u1, .u2, .u3, #asked")


def test_a_page_replaces_only_an_earlier_page(show, run, model):
    show(model, "First.")
    assert show(model, "Second.").find(id="text").text == "Second."
    os.link("kept.html", "link.html")
    assert "which the page would replace" in run("show", "kept.html", "--out", "link.html")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["gone.txt"], "no such file"),
        (["empty.txt"], "is empty"),
        (["doc.txt", "--question", " "], "The question is empty"),
        (["-", "--question", "-"], "only once"),
        (["doc.txt", "--memory", "1/8", "--keep", "1/2"], "Both memory and keep"),
        (["doc.txt", "--out", "doc.txt"], "which the page would replace"),
        (["doc.txt", "--out", "mine.html"], "left alone"),
        (["doc.txt", "--out", "."], "left alone"),
        (["doc.txt", "--out", "doc.txt/kept.html"], "Cannot write"),
    ],
)
def test_bad_input_fails_before_the_model_loads(run, words, message):
    files = {"doc.txt": TEXT, "empty.txt": " \n", "mine.html": "<!doctype html><p>Mine."}
    for name, text in files.items():
        Path(name).write_text(text)
    code, _, err = run("show", *words, "--model", "absent/")
    assert code == 2 and message in err
    assert {path.name: path.read_text() for path in Path().iterdir()} == files
