"""Offloading: a copy of every token's KV entries in host memory or a folder, from which each turn takes what it needs.

Say that a document of 8000 tokens is compressed to 1/32, and a question follows.

1. The question's prefill attends to the copy, a layer at a time, in place of the compressed segment (`reading.py`).
2. Each head takes back the 256 entries that the question attended to most (`choosing.py`).
3. The answer attends to the segment, and to those entries (`taken_back.py`).
4. If the answer starts to quote the text, the tokens that come next there are fetched too (`quotes.py`).

A refit starts from the copy, so its errors do not add up (`whole_text.py`). `offloading.py` ties the steps together.

The segment never depends on the copy. So if the copy is lost, the cache goes on as a plain compressed one. A layer with
a sliding window has no copy, because no later turn can see its old tokens, unless it is too long ever to slide.
"""
