"""The checks and timings that need a GPU. `.ci/gpu` runs them."""
