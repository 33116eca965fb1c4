"""The paper's two loops: fed the full model's tokens, and left to its own.

Prints: closed loop
"""

import copy
from importlib.resources import files

from transformers import DynamicCache

from kvcompress import CompressionConfig, load_model
from kvcompress.cache.masked import MaskedCache
from kvcompress.experiments.decoding import agreement, closed_loop, open_loop

model, tokenizer = load_model()
text = files("kvcompress.cli").joinpath("demo.txt").read_text(encoding="utf-8")
ids = tokenizer(text, return_tensors="pt").input_ids[:, :300]
reference = closed_loop(model, DynamicCache(), ids, 17)

cache = MaskedCache(model, CompressionConfig.paper("uniform", keep=1 / 4, heads=[(14, 1), (18, 2), (20, 2)]))
open_loop(model, cache, ids, chunk=None)  # the prefill
runs = {
    "open loop": open_loop(model, copy.deepcopy(cache), reference[:, :-1]).argmax(-1),
    "closed loop": closed_loop(model, cache, reference[:, :1], 16),
}
for name, tokens in runs.items():
    agreed, tracked = agreement(reference[0, 1:], tokens[0])
    print(f"{name}: {agreed:.0%} of the tokens agree with the full cache, the first {tracked} in a row")
