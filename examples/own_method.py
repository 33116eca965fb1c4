"""A method of one's own: keep the keys of smallest norm.

Prints: 64 entries a head
"""

from dataclasses import dataclass

from torch import Tensor

from kvcompress import CompressedCache, CompressionConfig, load_model
from kvcompress.coresets import Heads, Selector


@dataclass(frozen=True)
class SmallKeys(Selector):
    def select(self, heads: Heads, size: int) -> Tensor:
        return heads.keys.norm(dim=-1).topk(size, largest=False).indices


model, tokenizer = load_model()
cache = CompressedCache(model, CompressionConfig(SmallKeys(), budget=64))
model(**tokenizer("One swallow does not make a summer. " * 20, return_tensors="pt"), cache=cache)
print(f"{cache.kept().max()} entries a head; layer 5, head 0 holds {cache.positions(5, 0).tolist()}")
