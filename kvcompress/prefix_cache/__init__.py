"""The prefix cache: the KV caches of texts' prefixes, kept in memory and on disk for reuse, for any host.

A stored prefix is a chain of nodes that never change. Turns and branches share theirs, so the nodes form a tree:

    part 0-4096 -- part 4096-5120 -- block -- block -- block        a chat, with its last 192 tokens exact
                \\
                 block -- block                                     another question about the same text

With `offload`, the compressed tokens are also in a second tree, block by block, which `cache/reuse/copies.py` explains.

`index.py` keeps that tree, `pieces.py` what its nodes hold, and `turns.py` frees those that a chat has outgrown.
"""
