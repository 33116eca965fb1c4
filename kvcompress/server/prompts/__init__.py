"""Turning messages into tokens, with a check that the chat template drops nothing."""
