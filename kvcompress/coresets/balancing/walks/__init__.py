"""Walks that round a point of the cube [-1, 1]^m to signs and keep a signed sum small."""
