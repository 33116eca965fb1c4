"""Running a method on a cache: the config, the schedule, and one row at a time."""
