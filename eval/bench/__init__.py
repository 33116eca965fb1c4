"""Speed and memory benchmarks: `make bench`. We time the variants alternately and report the median ratio."""
