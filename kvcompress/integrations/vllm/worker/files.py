"""Reading and writing one rank's part of a stored prefix. All ranks do so at once."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from kvcompress.integrations.vllm.folder import RankFolder
from kvcompress.integrations.vllm.messages import Load, Storing
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Part, Prefix
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.disk import DiskTier
from kvcompress.prefix_cache.index import Kind
from kvcompress.prefix_cache.pieces import Piece, join_history, join_layer
from kvcompress.storage.parts import SegmentPart
from kvcompress.storage.saved import SavedCache, SavedLayer
from kvcompress.storage.tensors import clone, narrowest

_CPU = torch.device("cpu")

logger = logging.getLogger("vllm.kvcompress")


class Found(NamedTuple):
    part: Part  # a whole prefix, in host memory
    stamp: str  # it is equal in all ranks if their files were written together


class PrefixFiles:
    """A node's owner digests vLLM's own form of the model, so vLLM and transformers never use each other's files."""

    def __init__(self, disk: DiskTier, host: EngineHost) -> None:
        self.disk = disk
        self.host = host
        self._folder = RankFolder(disk, host.ranks.rank)
        self._reader = ThreadPoolExecutor(1, "kvcompress-reader")

    def write(self, storing: Storing, prefix: Prefix) -> None:
        """Queue a copy in host memory for the writer: of the last part, or of all if the folder lacks its parent."""
        if storing.names is None:
            return
        parent = None if prefix.parent is None else storing.node.parent
        chain = [] if parent is None else self._folder.chain(parent, self.disk.look_up(storing.names)[0])
        node = self._folder.node(storing.node)._replace(note=str(prefix.placed.outline.history.compressed_at[0]))
        if not chain:
            node = node._replace(parent=None)
        try:
            piece = self._piece(prefix, is_whole=not chain)
        except (RuntimeError, MemoryError) as error:
            logger.warning("Could not copy a prefix for %s, so it stays in memory alone: %s", self.disk.folder, error)
        else:
            self._folder.put([*chain, node], storing.marking, {node.key: piece})

    def _piece(self, prefix: Prefix, is_whole: bool) -> Piece:
        """One layer at a time passes through the device's working memory."""
        shape, placed = self.host.shape, prefix.placed
        history = clone(prefix.history() if is_whole else placed.read(placed.outline.history), _CPU)
        no_buffer = torch.empty(1, shape.kv_heads, 0, shape.head_dim, dtype=shape.dtype, device=_CPU)
        layers, extends = {}, {}
        for place, part in enumerate(placed.outline.layers):
            segment = prefix.segment(place) if is_whole else placed.read(part.segment)
            layers[place] = SavedLayer(no_buffer, no_buffer, clone(segment, _CPU))
            if part.extends and not is_whole:
                extends[place] = part.extends
        checkpoint = {name: tensor.to(_CPU, copy=True) for name, tensor in prefix.checkpoint.items()}
        length = prefix.length
        return Piece(length, length, history.surprisal[0], layers, extends, history.predictors[0], exact=checkpoint)

    def read(self, load: Load) -> Future[Found | None]:
        """Read a prefix in the background, because a disk can take seconds."""
        return self._reader.submit(self._read_first_layout if load.node.kind == Kind.SAVED_CACHE else self._read, load)

    def _read(self, load: Load) -> Found | None:
        chain = self._folder.chain(load.node.key, self.disk.look_up(load.names)[0])
        pieces = [piece for node in chain if (piece := self.disk.get(node.key)) is not None]
        if not chain or len(pieces) < len(chain):
            return None
        ids = torch.tensor(load.ids, dtype=narrowest(self.host.vocab_size), device=_CPU)
        history = replace(join_history(pieces, ids), compressed_at=(int(chain[-1].note),))
        segments = (join_layer(pieces, place, _CPU) for place in range(self.host.shape.layers))
        layers = [SegmentPart(segment) for segment in segments if segment is not None]
        return Found(Part(history, layers, dict(pieces[-1].exact)), load.node.key)

    def _read_first_layout(self, load: Load) -> Found | None:
        node = self._folder.node(load.node)
        self.disk.put(Change([node]))  # which counts it as used
        return self.disk.load(self.disk.first_layout.path(node.key), partial(self._read_saved_cache, node.key))

    def _read_saved_cache(self, key: str, path: Path) -> Found:
        saved = SavedCache.read(path)
        layers = [SegmentPart(layer.segment) for layer in saved.layers if layer.segment is not None]
        if saved.notes.get("key") != key or len(layers) != self.host.shape.layers:
            raise ValueError("it holds another prompt or model than its name says")
        return Found(Part(saved.history, layers, {}), saved.notes.get("stamp", ""))
