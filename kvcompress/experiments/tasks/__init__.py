"""Whether a compressed cache still gives the right answers, on generated long-context tasks."""
