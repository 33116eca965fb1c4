"""Attention for one or a few new tokens per sequence, whose speed is limited by memory bandwidth."""
