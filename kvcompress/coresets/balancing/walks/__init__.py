"""Walks that round a point of the cube [-1, 1]^m to signs and keep a signed sum small.

Each coordinate belongs to one KV entry, which is *fractional* until the walk has moved it to +1 or -1. A walk's steps
have mean zero, so one that starts from 2p - 1 keeps a share p of the entries, and any size can be reached. The *coins*
are uniform random numbers that the caller draws.
"""
