"""What a node of the prefix cache holds, and its file. This docstring specifies that file, version 1.

It is a safetensors file, with the checksum and the layers of a saved cache (see `storage/saved/`), for one sequence.
It holds no token ids and does not describe its model, because its key stands for both.

    metadata         content
    format, version  "kvcompress.piece" and "1"
    checksum         as in a saved cache
    key              the node's, which is also the file's name
    state            JSON. `length`: the tokens up to its end; `packed`: those at the last compression; `intact`: how
                     many of the last of those can be cropped; `extends`: by layer, the bit widths at which its entries
                     follow its parent's in each head, with 32 for unquantised ones

    tensor           in a         content
    ratings          part, block  [T] uint8: the surprisal of the tokens since its parent's end
    layers.L.*       part         the entries that were added, beside a buffer of no tokens
    lessons.*        part         optional: the `PeakPredictor`
    layers.L.*       checkpoint   a whole sliding layer; or the states of a recurrence or an indexer
    exact.NAMES      block        [n, 1, H, 64, D]: n buffers of one shape; NAMES is such as "0k 0v 1k 1v"
    exact.*          part         under vLLM, a hybrid's windows and states: `integrations/vllm/worker/checkpoints.py`
    ratings          offloaded    [64] uint8: the surprisal of its tokens
    offloaded.*      offloaded    those tokens, as a saved cache holds a sequence's offloaded copy
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage import parts
from kvcompress.storage.history import BLOCK_TOKENS, History, PeakPredictor
from kvcompress.storage.offload import OffloadedCopy
from kvcompress.storage.saved import SavedLayer
from kvcompress.storage.saved.format import FileFormat, prefixed, require, under
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import clone, storage_bytes

# A file that a power cut damages costs only a miss, so none is flushed to the disk.
PIECE_FILE = FileFormat("kvcompress.piece", 1, "stored prefix", "a PrefixStore", is_private=True, is_durable=False)


@dataclass(frozen=True, eq=False)
class Piece:
    """A part, a block, a checkpoint, or a block of an offloaded copy. Requests share it, so nobody may alter it."""

    length: int
    num_compressed: int
    surprisal: Tensor | None = None
    layers: Mapping[int, SavedLayer] = field(default_factory=dict)
    extends: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    predictor: PeakPredictor | None = None
    croppable_tokens: int = 0
    exact: Mapping[str, Tensor] = field(default_factory=dict)
    copy: OffloadedCopy | None = None  # from the text's start, to this block's end or beyond. `nbytes` leaves it out
    copy_tensors: Mapping[str, Tensor] = field(default_factory=dict)  # the block alone, if it comes from a file

    @cached_property
    def nbytes(self) -> int:
        return storage_bytes(self)

    @property
    def is_appended(self) -> bool:
        """Whether this part needs the one before it."""
        return bool(self.extends)

    def to(self, device: torch.device | str) -> Self:
        """Return a copy on `device`."""
        return clone(self, device)

    def write(self, path: Path, key: str) -> None:
        tensors = prefixed("exact", self.exact)
        if self.copy is not None:
            tensors |= prefixed("offloaded", self.copy.part(self.length - BLOCK_TOKENS, self.length).tensors())
        if self.surprisal is not None:
            tensors["ratings"] = self.surprisal
        if self.predictor is not None:
            tensors |= prefixed("lessons", {name: torch.as_tensor(x) for name, x in vars(self.predictor).items()})
        for index, layer in self.layers.items():
            tensors |= prefixed(f"layers.{index}", layer.tensors())
        state = {"length": self.length, "packed": self.num_compressed, "intact": self.croppable_tokens}
        PIECE_FILE.write(path, tensors, {"key": key, "state": json.dumps(state | {"extends": self.extends})})

    @classmethod
    def read(cls, path: Path, key: str) -> Self:
        """Read a file onto the CPU. Raise a ValueError if it is damaged, or is not what its name says."""
        tensors, metadata = PIECE_FILE.read(path)
        with PIECE_FILE.reporting_damage(path):
            require(metadata["key"] == key, "name: it holds another prompt or config than that says")
            state = json.loads(metadata["state"])
            length, num_compressed = state["length"], state["packed"]
            blank = torch.zeros(1, 1, device="cpu").expand(1, length)
            layers = {
                index: SavedLayer.from_tensors(under(f"layers.{index}", tensors), History(blank, blank), num_compressed)
                for index in sorted({int(name.split(".")[0]) for name in under("layers", tensors)})
            }
            extends = {int(index): tuple(bit_widths) for index, bit_widths in state["extends"].items()}
            found = under("lessons", tensors)
            predictor = PeakPredictor(int(found["tokens"]), found["predictors"], found["scales"]) if found else None
            piece = cls(length, num_compressed, tensors.get("ratings"), layers, extends, predictor, state["intact"])
            return replace(piece, exact=under("exact", tensors), copy_tensors=under("offloaded", tensors))


def make_part(
    history: History,
    layers: Mapping[int, SavedLayer],
    earlier: Sequence[Piece] = (),
    joined: Mapping[int, Segment] | None = None,
    croppable_tokens: int = 0,
) -> Piece:
    """Return the part that brings the `earlier` parts, whose segments are `joined`, up to these compressed `layers`.

    `history` ends where the compression was. After a refit the part is whole, and so not `is_appended`. It is whole too
    if under half of the earlier parts' bytes would still be of use.
    """
    predictor = history.predictors[0] if history.predictors else None
    whole = Piece(history.seen, history.seen, history.surprisal[0].clone(), layers, {}, predictor, croppable_tokens)
    if not earlier or joined is None:
        return whole
    added = {i: parts.split(joined.get(i), layer.segment) for i, layer in layers.items() if layer.segment is not None}
    new_layers = {i: replace(layer, segment=added[i].segment) if i in added else layer for i, layer in layers.items()}
    extends = {index: part.extends for index, part in added.items() if part.extends}
    if not extends or 2 * (storage_bytes(layers) - storage_bytes(new_layers)) < storage_bytes(
        [part.layers for part in earlier]
    ):
        return whole
    surprisal = history.surprisal[0, earlier[-1].length :].clone()
    return replace(whole, surprisal=surprisal, layers=new_layers, extends=extends)


def join_layer(chain: Sequence[Piece], index: int, device: torch.device) -> Segment | None:
    """Return one layer's segment on `device`, from a chain of parts. A single part that is there is not copied."""
    found = []
    for part in chain:
        segment = part.layers[index].segment
        assert segment is not None
        moved = segment if segment.source_index.device == device else clone(segment, device)
        found.append(parts.SegmentPart(moved, part.extends.get(index, ())))
    return parts.join(found) if found else None


def join_history(chain: Sequence[Piece], ids: Tensor) -> History:
    """Return the history of a chain's parts and blocks, whose tokens are `ids [T]`, on the device of those."""
    surprisal = torch.cat([piece.surprisal.to(ids.device) for piece in chain if piece.surprisal is not None])
    num_compressed = chain[-1].num_compressed
    predictor = next((piece.predictor for piece in chain if piece.length == num_compressed), None)
    return History(ids[None], surprisal[None], predictors=(predictor,), compressed_at=(num_compressed,))
