"""Rehearsal, the default method: it fits the KV cache to the queries that the model will really ask.

1. Collect queries, by replay and by shifting RoPE (`queries/`). Replaying a part of the text makes the model copy it,
   which gives queries that retrieve. Shifting the prefill's queries to coming positions gives queries that continue.
2. Score each entry by attention times effect (`scoring.py`). The effect is how far the entry's value moves the residual
   stream, which puts all heads on one scale.
3. Give it 0, 2, 3, 4 or 8 bits at one price (`allocation.py`, `quantising.py`). With 0 bits it is evicted.
4. Merge what is evicted, and refit (`shrinking.py`, `merging.py`, `refitting.py`). A few centroids stand for the
   evicted entries, and the rest are adjusted so that each head answers the collected queries as it did before.

`plan.py` runs these steps, `compression/phase.py` says how they vary along a text, and `kvcompress/tuning.py` has
their constants. The method has no error bound: a query that is unlike both kinds can get any error.

In a tensor's shape, H counts KV heads, G the query heads of each (as in GQA), n entries and m queries. Dk and Dv are
the dimensions of a key and of a value.
"""
