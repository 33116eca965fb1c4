"""One `generate()` with a prefix cache. `StoredCall.running` shows it from top to bottom.

The call starts from the longest stored prefix of its prompt. It cuts the prefill only where it compresses, or where a
prefix could not be taken afterwards. So a short prompt that misses is one pass, as in the stock model, and all the work
of storing it comes after its first token.

With `offload`, a compressed prefix serves only together with its offloaded copy. If the copy goes much further with the
prompt than any prefix does, as in a document that has been edited, the call compresses the copy anew and starts there.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from kvcompress.cache import saved
from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill, prefill_prompt
from kvcompress.cache.hf.host.rope import frequency_switches
from kvcompress.cache.rebuilding import can_rebuild
from kvcompress.cache.reuse import copies
from kvcompress.cache.reuse.identity import Owner
from kvcompress.cache.reuse.old_files import may_serve, resume_from_old_file
from kvcompress.cache.reuse.recording import Link, Recording, nodes_of
from kvcompress.cache.reuse.snapshots import Snapshots
from kvcompress.compression.config import interval_after, may_compress
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.schedule import Schedule
from kvcompress.prefix_cache import turns
from kvcompress.prefix_cache.changes import Change
from kvcompress.prefix_cache.index import Kind, Node
from kvcompress.prefix_cache.keys import BLOCK, Prompt, digest_of
from kvcompress.prefix_cache.lengths import REBUILD_TOKENS, before_question, next_part_end, part_ends
from kvcompress.prefix_cache.misses import MissExplainer
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.prefix_cache.tiers import TieredStore, longest_chain
from kvcompress.storage.offload import OffloadError
from kvcompress.storage.tensors import without_autocast

_NEVER = 2**62
_TOKENS_WORTH_A_PASS = 2 * BLOCK  # the prefill is not cut for a checkpoint that would save fewer

logger = logging.getLogger(__name__)


class StoredCall:
    def __init__(
        self, tiers: TieredStore, misses: MissExplainer, cache: CompressedCache, ids: Tensor, salt: str | None
    ) -> None:
        """`cache` is empty, and `ids [T]` is the prompt."""
        self.tiers = tiers
        self.misses = misses
        self.cache = cache
        self.state = state = cache.state
        self.config = state.config
        self.ids = ids
        self.prompt = Prompt(ids, salt)
        self.owner = Owner(state.model, state.config, misses.origins)
        self.snapshots = Snapshots(state)
        self.recording = Recording(self.snapshots, self.prompt)
        self.stored_copy: copies.StoredCopy | None = None  # with `offload`, until the cache has been filled

        # The ends of the chains to store.
        self.branch_end: Link | None = None  # where this prompt leaves the known texts
        self.prompt_end: Link | None = None  # to answer the prompt again, or after a template has rewritten the answer
        self.answer_end: Link | None = None
        self.hit_end: Link | None = None  # a checkpoint, without which an edit of the last message would find none
        self.branch_length = 0
        self.prompt_length = 0
        self.replaced: list[str] = []  # the keys of the marks that the next `_commit` frees
        self.committed: set[Link] | None = None
        self.has_taken_prompt = False
        self.is_prefilling = True

    @cached_property
    def owner_name(self) -> str:
        return digest_of(self.owner.namespace.hex(), str(self.snapshots.cut_layers))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Fill the cache with most of the prompt, for a `generate()` in the block, and store what that adds."""
        state = self.state
        matches = self.tiers.look_up(self.prompt)
        continued = self._resume(matches.nodes)
        if self.stored_copy is not None:
            self.stored_copy.explain(state.history.seen)
            self.stored_copy = None  # so that what the cache does not use can be given up
        if self._is_compressed_whole(state.num_compressed):
            yield
            return
        self.replaced = turns.replaced_marks(self.prompt, continued)
        if not continued:
            self.branch_length = max(state.history.seen, min(matches.shared, _whole_blocks(len(self.ids) - 1)))
        state.listener = self
        try:
            self._prefill()
            self.is_prefilling = False
            self._plan_next_part()
            yield
            with self._storing():
                if state.listener is self:
                    self._take_answer()
        finally:
            state.listener = None
            state.schedule = replace(state.schedule, not_before=0)
            with self._storing():
                self._commit()

    def _is_compressed_whole(self, hit: int) -> bool:
        """Whether the prompt must be compressed, but is too short to leave its question out. Then nothing is stored.

        `hit` counts the tokens that came compressed.
        """
        length = len(self.ids)
        return not hit and may_compress(self.config, length) and not part_ends(self.config, length, 0)

    # The hit.

    def _resume(self, nodes: list[Node]) -> list[Node]:
        """Fill the cache from the longest stored prefix, and return the marks of the turns that this one continues."""
        state = self.state
        disk = self.tiers.disk
        old_files = disk if disk is not None and may_serve(self.config, len(self.ids)) and disk.first_layout else None
        if old_files is None and all(node.kind == Kind.MARK for node in nodes):
            return []
        own = [node for node in nodes if node.owner == self.owner_name]
        may_be_compressed = len(self.ids) >= (self.config.min_tokens or 0)
        unusable = (Kind.OFFLOADED,) if may_be_compressed else (Kind.OFFLOADED, Kind.PART)
        usable = [node for node in own if node.kind not in unusable]
        if self.config.offload is not None and may_compress(self.config, len(self.ids)):
            self.stored_copy = copies.StoredCopy(self.tiers, self.config, self.prompt, self.owner_name, own)
            usable = self._leaving_the_question(usable)
        chain = longest_chain(usable, self._may_resume_at, self._load)
        length = chain[-1][0].length if chain else 0

        with without_autocast(self.ids.device):
            if self._rebuild(length) or (
                old_files is not None and resume_from_old_file(state, old_files, self.prompt, self.owner, length)
            ):
                self.prompt_end = self.recording.take(state.history.seen)
            elif chain:
                self.snapshots.restore([piece for _, piece in chain], self.ids)
                if self.stored_copy is not None and state.num_compressed:
                    state.copies = (self.stored_copy.copy.cropped(state.num_compressed),)
                self.prompt_end = self.recording.follow(chain)
            else:
                self.misses.explain(
                    self.prompt, nodes, self.owner_name, self.owner.origin, saved.model_name(state.model)
                )
        self.hit_end = self.prompt_end if self.snapshots.needs_checkpoints else None
        state.reused_tokens = seen = state.history.seen
        if seen:  # a text that was never compressed is due as soon as it is long enough
            overdue = 0 if state.num_compressed else interval_after(self.config, 0)
            state.schedule = Schedule((seen - state.num_compressed + overdue,))
        return turns.continued_marks(self.prompt, own)

    def _leaving_the_question(self, nodes: list[Node]) -> list[Node]:
        """Drop the exact tokens that a miss would prefill last, since those choose what is taken back from the copy.

        A model that needs checkpoints does so only if it has one there, or it might lose a whole answer's tokens.
        """
        last = before_question(len(self.ids))
        if self.snapshots.needs_checkpoints and not any(x.kind == Kind.CHECKPOINT and x.length == last for x in nodes):
            return nodes
        return [node for node in nodes if node.length <= last or node.kind == Kind.PART]

    def _rebuild(self, hit: int) -> bool:
        """Fill the cache from the stored copy alone, if that is quicker than going on after `hit` tokens."""
        stored = self.stored_copy
        if stored is None or not can_rebuild(self.state):
            return False
        length = min(stored.tokens, before_question(len(self.ids)))
        if length < hit + REBUILD_TOKENS or (length := stored.load(length)) < hit + REBUILD_TOKENS:
            return False
        try:
            with self._whatever_its_length():
                self.snapshots.rebuild(stored.copy.cropped(length), stored.surprisal(length), self.ids)
        except OffloadError as error:
            logger.warning("Could not reuse a stored prompt's offloaded copy, so it will be recomputed. %s", error)
            self.tiers.offloaded.shrink(0)
            return False
        return True

    def _may_resume_at(self, node: Node, compressed: int) -> bool:
        is_whole = node.kind == Kind.CHECKPOINT or not self.snapshots.needs_checkpoints
        return is_whole and node.length < len(self.ids) and not self._is_compressed_whole(compressed)

    def _load(self, node: Node) -> Piece | None:
        """Return a node's piece, once its compressed tokens' copy is loaded. The index may be wrong about its kind."""
        piece, stored = self._piece_of(node), self.stored_copy
        if piece is None or piece.copy is not None or piece.copy_tensors:
            return None
        return piece if stored is None or stored.load(piece.num_compressed) == piece.num_compressed else None

    def _piece_of(self, node: Node) -> Piece | None:
        piece = self.tiers.memory.get(node.key)
        if piece is not None or self.tiers.disk is None:
            return piece
        piece = self.tiers.disk.get(node.key)
        device = self.state.model.device
        is_on_one_device = not getattr(self.state.model, "hf_device_map", None) and device.type != "meta"
        return piece.to(device) if piece and is_on_one_device and device.type != "cpu" else piece

    # The prefill.

    def _prefill(self) -> None:
        state = self.state
        length = len(self.ids)
        hit = state.history.seen
        shared = self.branch_length if self.branch_length > hit else 0
        ends = [max(end, hit) for end in part_ends(self.config, length, state.num_compressed, shared)]
        self.prompt_length = _whole_blocks(length)
        if self.branch_length == hit:
            self.branch_end = self.prompt_end
        # The pass also stops where a prefix must be taken that a compression or a window would put out of reach.
        stops = set()
        if shared and (shared < max(ends, default=0) or length - shared >= self.snapshots.reach):
            stops.add(shared)
        if self.snapshots.needs_checkpoints:
            self.prompt_length = before_question(length)
            if not self.snapshots.reach and self.prompt_length - max([hit, *ends, *stops]) >= _TOKENS_WORTH_A_PASS:
                stops.add(self.prompt_length)

        for end in sorted({*ends, *stops}):
            if end in ends:
                self._compress_at(end)
            else:
                state.schedule = replace(state.schedule, not_before=_NEVER)
                prefill(state.model, self.cache, self.ids[None, state.history.seen : end])
            with self._storing():
                self.prompt_end = (link := self.recording.take(end)) or self.prompt_end
                self.branch_end = link if end == shared else self.branch_end

    def _compress_at(self, end: int) -> None:
        state = self.state
        state.schedule = replace(state.schedule, not_before=0)
        with self._whatever_its_length():
            if state.history.seen < end:
                prefill_prompt(state.model, self.cache, self.ids[None, :end])
            if any(state.schedule.waiting):
                self.cache.compress()

    @contextmanager
    def _whatever_its_length(self) -> Iterator[None]:
        """Let a prefix be compressed that is short of `min_tokens`, since its prompt has them."""
        self.state.config = replace(self.config, min_tokens=0)
        try:
            yield
        finally:
            self.state.config = self.config

    def _plan_next_part(self) -> None:
        """Put off the next compression until the answer reaches a block boundary."""
        state = self.state
        seen = state.history.seen
        last = max(0, seen - min(state.schedule.waiting, default=0))
        end = next_part_end(self.config, max(seen, len(self.ids)), last) if self.config.compresses_answers else _NEVER
        state.schedule = replace(state.schedule, not_before=end)

    # What the cache reports as it runs.

    def after_pass(self) -> None:
        state = self.state
        seen = state.history.seen
        if self.is_prefilling:
            if any(layer.keys.dtype != layer.dtype for layer in state.compressed_layers.values()):
                self.recording.narrowed = seen
        elif seen > len(self.ids) and not self.has_taken_prompt:
            with self._storing():
                self._take_prompt()
                self._commit()  # so that other threads need not wait for the answer's end
        may_checkpoint = not self.is_prefilling and self.snapshots.needs_checkpoints and seen % BLOCK == 0
        if may_checkpoint and state.history.batch_size == 1 and not state.expects_rollback:
            with self._storing():
                self._take_answer()

    def before_compression(self) -> None:
        state = self.state
        if self.is_prefilling:
            return
        # Drafts can leap over a block boundary, and beams change places. Such an answer is stored only as far as here.
        can_follow = state.history.seen % BLOCK == 0 and state.history.batch_size == 1
        with self._storing():
            self._take_prompt()
            if not can_follow:
                self._take_answer()
        if not can_follow:
            state.listener = None

    def after_compression(self) -> None:
        if self.is_prefilling:
            self.state.offloading.queries = QueryLog()  # the question is yet to come, so nothing is taken back now
        else:
            with self._storing():
                self._take_answer()
            self._plan_next_part()

    # Storing.

    @contextmanager
    def _storing(self) -> Iterator[None]:
        try:
            with without_autocast(self.ids.device):
                yield
        except (MemoryError, torch.OutOfMemoryError) as error:
            logger.warning("Could not store all of a prompt: %s", error)

    def _take_prompt(self) -> None:
        if self.has_taken_prompt:
            return
        self.has_taken_prompt = True
        self.branch_end = self.branch_end or self.recording.take(self.branch_length)
        if self.prompt_length > (self.prompt_end.length if self.prompt_end else 0):
            self.prompt_end = self.recording.take(self.prompt_length) or self.prompt_end

    def _take_answer(self) -> None:
        self._take_prompt()
        history = self.state.history
        if history.attention_mask is None or history.attention_mask.all():
            length = _whole_blocks(min([history.seen, *frequency_switches(self.state.model)]))
            self.answer_end = self.recording.take(length) or self.answer_end

    def _commit(self) -> None:
        """Store the chains, and free those of the chat's last turn, and of this call's last commit."""
        if self.recording.has_lost_copy:  # either there was no room, or the stored copies may be damaged too
            self.tiers.offloaded.shrink(0)
        names = list(self.prompt.names.values())[1:]
        turn_ends = [end for end in (self.prompt_end, self.answer_end, self.hit_end) if end is not None]
        ends = turn_ends if self.branch_end is None else [self.branch_end, *turn_ends]
        if set(ends) == self.committed or not (ends or names):
            return
        self.committed = set(ends)
        nodes = nodes_of(ends, self.owner_name, self.owner.origin.note) if ends else {}
        if self.owner.has_changed:
            return
        marks = [turns.turn_mark(self.prompt, nodes[end]) for end in turn_ends]
        held = [mark.key for mark in marks]
        if self.branch_end is not None:
            marks.append(turns.branch_mark(nodes[self.branch_end]))
        every = {node.key: node for node in (*nodes.values(), *marks)}
        pieces = {node.key: link.piece for link, node in nodes.items()}
        change = Change(list(every.values()), pieces, [key for key in self.replaced if key not in held], names)
        self.tiers.put(change, self._offloaded(max((end.piece.num_compressed for end in ends), default=0)))
        self.replaced = held

    def _offloaded(self, length: int) -> Change | None:
        """Return the change that stores the first `length` tokens of the cache's offloaded copy, if it has one."""
        state = self.state
        if state.copies is None or not length:
            return None
        copy, surprisal = state.copies[0].cropped(length), state.history.surprisal[0]
        return copies.storing(self.tiers, copy, surprisal, self.recording.text, self.owner_name)


def _whole_blocks(length: int) -> int:
    return length // BLOCK * BLOCK
