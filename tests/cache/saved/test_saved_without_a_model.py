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

import torch

from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.prefix_cache.tiers import TieredStore
from kvcompress.storage.saved import SavedCache

formats, out = map(Path, sys.argv[1:])
found = {}
for name in ("cache-1", "cache-2", "cache-3", "cache-4"):
    saved = SavedCache.read(formats / f"{name}.safetensors")
    kept = [[[count + x.keys.shape[2] for count in x.segment.lengths(0)]] for x in saved.layers]
    found[name] = {"ids": saved.history.ids.tolist(), "kept": kept}
    saved.write(out / name)

prompt = Prompt(torch.arange(400))
node = Node("a" * 64, None, prompt.names[256], Kind.PART, 256, 1)
piece = Piece(saved.history.seen, saved.num_compressed, layers=dict(enumerate(saved.layers)))
disk = TieredStore(out, 0, "1MB").disk
disk.put(Change([node], {node.key: piece}))
disk.flush()
[node] = TieredStore(out, 0, "1MB").look_up(prompt).nodes
found["store"] = [disk.get(node.key).length, node.length]
print(json.dumps(found | {"transformers": "transformers" in sys.modules}))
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
