"""Running an experiment: its settings, its rows on disk, and its report."""
