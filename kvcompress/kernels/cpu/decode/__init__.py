"""Attention for one new token per sequence, whose speed is limited by memory bandwidth."""
