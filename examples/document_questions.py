"""Compress a document once, save it, and ask it several questions.

Prints: Marmalade
"""

from importlib.resources import files
from tempfile import TemporaryDirectory

from kvcompress import CompressedCache, CompressedDocument, load_model

model, tokenizer = load_model()
text = files("kvcompress.cli").joinpath("demo.txt").read_text(encoding="utf-8")[:3000]

with TemporaryDirectory() as folder:
    path = f"{folder}/handbook.safetensors"
    document = CompressedDocument(model, tokenizer, text)  # to 1/8 of its KV cache
    document.cache.save(path)

    cache = CompressedCache.load(path, model)
    handbook = CompressedDocument.from_cache(model, tokenizer, cache)

for question in ("What is the name of the station's cat?", "When does the supply boat call?"):
    print(question, handbook.ask(question, max_new_tokens=16))
