"""Speed and memory benchmarks: `make bench`. Each figure is a ratio between rivals that take turns in one run."""
