"""What `questions`, `tasks` and `fidelity` share. Each compares compressed KV caches with the full one."""
