"""Attention for many queries per KV head, whose speed is limited by arithmetic."""
