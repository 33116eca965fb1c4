"""The scheduler's side: which requests may run, from which stored prefix, and how far in a step.

In each step vLLM's scheduler calls `make_room`; then `look_up` and `admit` for waiting requests, and `allowance` for
all; then `orders`; and, once the workers are done, `settle`.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from kvcompress.integrations.vllm.catalogue import Catalogue, Scope, Visit
from kvcompress.integrations.vllm.ledger import Claim, Ledger
from kvcompress.integrations.vllm.messages import (
    Arrival,
    Begin,
    Change,
    End,
    Forget,
    Greeting,
    Identify,
    Load,
    Orders,
    Report,
)
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import bytes_to_reach, bytes_to_read, mebibytes, most_bytes
from kvcompress.integrations.vllm.stops import Stop, answer_stop, longest_rest, prompt_stops

_ANY_LENGTH = 2**31


@dataclass(eq=False)
class _Request:
    name: str
    length: int  # of its prompt
    may_skip: bool  # whether it may start from pages, and so skip their tokens
    visit: Visit | None  # None if it does not use the store
    found: str | None = None  # the key of the longest entry that its prompt starts with
    base: str | None = None  # the key of the pages that it starts from
    num_compressed: int = 0  # tokens in its pages
    stops: deque[Stop] = field(default_factory=deque)  # those ahead in its prompt
    must_wait: bool = False  # in this step
    has_failed: bool = False

    @property
    def parking_key(self) -> str:
        """Of its pages while it is preempted."""
        return f"preempted {self.name}"


class Planner:
    def __init__(self, settings: Settings, greetings: Sequence[Greeting], pool_tokens: int) -> None:
        """`greetings` are the workers', by rank. One request alone can have `pool_tokens` in vLLM's blocks."""
        self.settings = settings
        self.config = config = settings.config
        self.shape = shape = greetings[0].shape
        limit = min(each.page_limit for each in greetings)
        self.ledger = Ledger(limit, on_forget=lambda key: self._changes.append(Forget(key)))
        self.catalogue = Catalogue(settings, [each.model_digest for each in greetings], self.ledger)
        self.longest_answer = pool_tokens - longest_rest(config)  # that fits in blocks
        self.longest_text = bisect_right(range(1, _ANY_LENGTH), limit, key=lambda n: bytes_to_read(config, shape, n))
        self._requests: dict[str, _Request] = {}

        # Of the present step.
        self._changes: list[Change] = []
        self._arriving: list[tuple[_Request, Stop]] = []
        self._awaits_digests = False
        self.is_closed = False  # to waiting requests: one waits for room or for the disk, and none may pass it

    # A request's life.

    def add(self, name: str, ids: Sequence[int], scope: Scope | None, max_tokens: int) -> int:
        """Returns how many of its `max_tokens` it can have. With no `scope`, it reads every token itself."""
        if len(ids) > self.longest_text and prompt_stops(self.config, 0, len(ids), {}):
            raise ValueError(
                f"The prompt has {len(ids)} tokens, but the {mebibytes(self.ledger.limit)} for pages hold only "
                f"{self.longest_text}. Shorten it, compress more, or raise page_memory."
            )
        visit = self.catalogue.visit(ids, scope) if scope is not None and self.settings.stores else None
        self._requests[name] = _Request(name, len(ids), scope is not None, visit)
        in_segment = self.longest_text - len(ids) if self.config.when == "always" else 0
        return min(max_tokens, max(self.longest_answer, in_segment))

    def look_up(self, name: str) -> int | None:
        """How many of a waiting request's tokens are in pages already; or None if it has to wait."""
        request = self._requests.get(name)
        if request is None:  # it was refused
            return None
        request.must_wait = self.is_closed or request.has_failed or not self._plan(request)
        if not request.must_wait and not self.ledger.has_room(name, self._base_of(request), self._needed(request)):
            request.must_wait = self.is_closed = True
        return None if request.must_wait else request.num_compressed

    def admit(self, name: str) -> None:
        """It runs as `look_up` has just planned."""
        request = self._requests[name]
        base = self._base_of(request)
        self._changes.append(Begin(name, request.base))
        self.ledger.forget(request.parking_key)
        self.ledger.reserve(name, base, self._needed(request))
        if request.visit is not None:
            self.catalogue.coming |= {stop.key: name for stop in request.stops if stop.key}
            if request.found is not None:
                self.catalogue.note_use(request.visit, request.found)
                request.found = None

    def preempt(self, name: str) -> None:
        """Its pages stay for as long as there is room, so that only its tail has to be read again."""
        request = self._requests[name]
        claim = self._release(name)
        if claim is None or not request.may_skip:
            self._changes.append(End(name))
        else:
            self._changes.append(End(name, request.parking_key))
            self.ledger.store(request.parking_key, claim)

    def finish(self, name: str) -> None:
        request = self._requests.pop(name, None)
        if request is not None:
            self._release(name)
            self._changes.append(End(name))
            self.ledger.forget(request.parking_key)

    def reset(self, running: Sequence[str]) -> None:
        """The weights may have changed. Files will serve again only if the workers find that they have not."""
        self.ledger.forget_all()
        for name in running:  # part of their pages is from before
            self._requests[name].visit = None
            self.catalogue.cancel(name)
        self._changes.append(Identify())
        self._awaits_digests = True

    # A step.

    def make_room(self, running: Sequence[str]) -> bool:
        """Reserve room for the next stop of each running request, oldest first. False if none of them can go on."""
        starved = 0
        for name in running:
            if name not in self.ledger.reserved:
                request = self._requests[name]
                base = self.ledger.held.get(name)
                needed = self._needed(request)
                request.must_wait = not self.ledger.has_room(name, base, needed)
                if request.must_wait:
                    starved += 1
                else:
                    self.ledger.reserve(name, base, needed)
        self.is_closed = starved > 0 or self._awaits_digests
        return not running or starved < len(running)

    def allowance(self, name: str, computed: int) -> int:
        """The most tokens that a request may read in this step, after its first `computed`."""
        request = self._requests.get(name)
        if request is None or request.must_wait or request.has_failed:
            return 0
        stop = self._next_stop(request)
        return _ANY_LENGTH if stop is None else stop.tokens - computed

    def orders(self, scheduled: Mapping[str, tuple[int, Sequence[int]]]) -> Orders:
        """`scheduled` has each request's length after the step, and its ids."""
        orders = Orders(self._changes, {}, {})
        self._changes = []
        for name, (length, ids) in scheduled.items():
            request = self._requests[name]
            stop = self._next_stop(request)
            if stop is not None:
                orders.stops[name] = stop
                if length == stop.tokens:
                    orders.arrivals[name] = self._arrival(request, stop, ids)
                    self._arriving.append((request, stop))
        return orders

    def settle(self, report: Report) -> dict[str, int]:
        """Returns, for each request that has new pages, how many of its tokens need their blocks no more."""
        if report.model_digests is not None:
            self._adopt(report.model_digests)
        for key, loaded in report.loaded.items():
            self._release(key)
            if loaded is None:
                self.catalogue.unreadable.add(key)
            else:
                self.ledger.store(key, loaded)

        num_compressed = {}
        for request, stop in self._arriving:
            claim = report.num_compressed.get(request.name)
            if claim is None:
                request.has_failed = True
                continue
            if stop.key is not None and request.visit is not None:
                self.catalogue.add(request.visit, stop.key, claim)
            if request.name in self._requests:  # it may have been aborted meanwhile
                self.ledger.replace(request.name, claim)
                request.num_compressed = num_compressed[request.name] = stop.tokens
                if request.stops:
                    request.stops.popleft()
        self._arriving = []
        return num_compressed

    def _adopt(self, model_digests: list[str]) -> None:
        self._awaits_digests = False
        if model_digests != self.catalogue.model_digests:
            self.catalogue.model_digests = model_digests
            for request in self._requests.values():
                if request.visit is not None:
                    request.visit = self.catalogue.visit(request.visit.prompt.ids.tolist(), request.visit.scope)

    # Where a request starts, and where it stops.

    def _plan(self, request: _Request) -> bool:
        """Choose its first pages and its stops. False if its entry is still on its way into memory."""
        if request.parking_key in self.ledger.entries:
            request.base = request.parking_key
            return True
        request.base = None
        request.num_compressed = 0
        entries = {}
        if request.visit is not None:
            keys = request.visit.prompt.keys
            stored = self.catalogue.longest(request.visit)
            if stored and keys[stored] not in self.ledger.entries:
                self._load(keys[stored], stored)
                return False
            request.num_compressed, ends = self.catalogue.route(request.visit, stored)
            request.found = keys.get(stored)
            request.base = keys.get(request.num_compressed)
            entries = {end: keys[end] for end in ends}
        request.stops = deque(prompt_stops(self.config, request.num_compressed, request.length, entries))
        return True

    def _load(self, key: str, tokens: int) -> None:
        """Unless it is coming already. Until it has arrived, it holds its own room."""
        if key in self.catalogue.coming:
            return
        needed = most_bytes(self.config, self.shape, tokens)
        self.is_closed = True  # all requests wait while a file is read, so a step reads one at most
        if self.ledger.has_room(key, None, needed):
            self.ledger.reserve(key, None, needed)
            self.catalogue.coming[key] = key
            self._changes.append(Load(key))

    def _next_stop(self, request: _Request) -> Stop | None:
        if request.stops:
            return request.stops[0]
        stop = answer_stop(self.config, request.num_compressed, request.length)
        return stop if stop is not None and stop.tokens <= self.longest_text else None

    def _arrival(self, request: _Request, stop: Stop, ids: Sequence[int]) -> Arrival:
        new_ids = list(ids[request.num_compressed : stop.tokens])
        visit = request.visit
        if stop.key is None or visit is None:
            return Arrival(new_ids)
        return Arrival(new_ids, stop.key, visit.uses_disk, self.catalogue.superseded_by(visit))

    def _needed(self, request: _Request) -> int:
        stop = self._next_stop(request)
        return 0 if stop is None else bytes_to_reach(self.config, self.shape, stop)

    def _base_of(self, request: _Request) -> Claim | None:
        return None if request.base is None else self.ledger.entries[request.base]

    def _release(self, holder: str) -> Claim | None:
        self.catalogue.cancel(holder)
        return self.ledger.release(holder)
