"""Adapters for other tools. Each module imports its tool, so each needs the extra of the same name."""
