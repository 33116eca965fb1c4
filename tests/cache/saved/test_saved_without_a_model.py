"""Another host reads and writes saved caches, and runs a prefix cache, with no transformers."""

import json
import subprocess
import sys
from pathlib import Path

import torch
from tiny import close, feed
from transformers import AutoModelForCausalLM

from kvcompress import CompressedCache

FORMATS = Path(__file__).parents[2] / "formats"
HOST = """
import json, sys
from pathlib import Path
from types import SimpleNamespace

import torch

from kvcompress import CompressionConfig
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.keys import config_text
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.saved import SavedCache

formats, out = map(Path, sys.argv[1:])
found = {}
for name in ("cache-1", "cache-2", "cache-3", "cache-4"):
    saved = SavedCache.read(formats / f"{name}.safetensors")
    kept = [[[count + x.keys.shape[2] for count in x.segment.lengths(0)]] for x in saved.layers]
    found[name] = {"ids": saved.history.ids.tolist(), "kept": kept}
    saved.write(out / name)

prompt = Prompt(config_text(CompressionConfig()).encode(), torch.arange(400))
TieredStore(out, 0, "1MB").put(prompt, 256, SimpleNamespace(nbytes=1), saved.write)
load = lambda path, length: SimpleNamespace(nbytes=1, seen=SavedCache.read(path).history.seen)
prefix, length = TieredStore(out, 0, "1MB").longest(prompt, load)
print(json.dumps(found | {"store": [prefix.seen, length], "transformers": "transformers" in sys.modules}))
"""


def test_a_process_without_transformers_reads_each_format_and_writes_what_a_model_can_load(tmp_path):
    done = subprocess.run([sys.executable, "-c", HOST, FORMATS, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert not found["transformers"] and found["store"] == [402, 256]

    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    for name in ("cache-1", "cache-2", "cache-3", "cache-4"):
        expected = json.loads((FORMATS / f"{name}.json").read_text())
        assert found[name]["kept"] == expected["kept"]
        cache = CompressedCache.load(tmp_path / name, model)
        assert found[name]["ids"] == cache.state.history.ids.tolist()
        close(feed(model, cache, torch.tensor([[5]]))[0, 0], torch.tensor(expected["logits"]))
