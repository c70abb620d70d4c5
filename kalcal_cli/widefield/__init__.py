"""A field of many sources, each with gains of its own, summed as matrix products over the stations."""
