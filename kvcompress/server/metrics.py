"""What `/metrics` reports."""

from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.prefix_store import PrefixStore
from kvcompress.server.reply import Reply

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250)


class Metrics:
    def __init__(self, store: PrefixStore) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        gauge = partial(Gauge, namespace="kvcompress", registry=self.registry)
        counter = partial(Counter, namespace="kvcompress", registry=self.registry)
        histogram = partial(Histogram, namespace="kvcompress", registry=self.registry, buckets=_SECONDS)

        self.running = gauge("requests_running", "Requests that the model is answering.")
        self.waiting = gauge("requests_waiting", "Requests in the queue.")
        self.queue_limit = gauge("queue_limit", "The most requests that may wait.")
        self.rejected = counter("requests_rejected", "Requests that found the queue full.")
        self.failed = counter("requests_failed", "Requests that failed in the model.")
        self.first_token = histogram("time_to_first_token_seconds", "From joining the queue to the first token.")

        self.hits = counter("store_hits", "Requests that hit the prefix cache.")
        self.misses = counter("store_misses", "Requests whose whole prompt was prefilled.")
        self.prompt_tokens = counter("prompt_tokens", "Tokens of prompts.")
        self.cached_tokens = counter("cached_tokens", "Tokens of prompts that came from the prefix cache.")
        self.generated_tokens = counter("generated_tokens", "Tokens of answers.")

        self.cache_bytes = gauge("cache_bytes", "The size of the last request's KV cache, when it ended.")
        gauge("store_memory_bytes", "The prefix cache's size on the device.").set_function(lambda: store.nbytes)
        self.offloaded_bytes = gauge("cache_offloaded_bytes", "The size of the last request's offloaded copy.")
        stored_copies = gauge("store_offloaded_bytes", "The size of the offloaded copies that the prefix cache keeps.")
        stored_copies.set_function(lambda: store.offloaded_bytes)

    def count(self, reply: Reply, cache: CompressedCache, seconds_to_first_token: float) -> None:
        (self.hits if reply.cached_tokens else self.misses).inc()
        self.prompt_tokens.inc(reply.prompt_tokens)
        self.cached_tokens.inc(reply.cached_tokens)
        self.generated_tokens.inc(reply.tokens)
        self.cache_bytes.set(cache.nbytes)
        self.offloaded_bytes.set(cache.offloaded_bytes)
        self.first_token.observe(seconds_to_first_token)
