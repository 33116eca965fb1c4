"""The paper's methods, which halve a KV head so that every query in a ball sees nearly the same attention output.

*Halving* gives each entry the sign +1 or -1 so that the two halves look alike to every query, and keeps one half. Each
repetition is a *level*. The signs (a *signing*) come from a *walk*, a randomised algorithm that keeps the *signed sum*
of the entries' feature vectors small. One run of a walk is a *trial*. *rho* is the largest query norm times the largest
centred key norm. It bounds the logits, and the sizes that the paper guarantees grow as e^rho.

`select`, `CompressionConfig.paper` and the paper's experiments use the paper's forms of these methods.
Unlike the paper, a method's name in a `CompressionConfig` means a faster form (see `Halving` and `BalanceKV`).
Unlike the paper, which takes the query radius from the decoding queries, a cache has not seen those. It takes the
largest query norm of the prompt's last 32 tokens, over a KV head's query heads, so a later query may lie outside the
ball.

`gram` and `walks` are compiled by numba. The other modules import them only inside the functions that run them, so
that a program that uses none of these methods never loads numba.
"""

PAPER_RANK = 256  # the most columns that the paper gives a Gram matrix's factor
