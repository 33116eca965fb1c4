"""Each part is a generator that takes the `Rig` and yields rows of the report. `__main__` lists them."""
