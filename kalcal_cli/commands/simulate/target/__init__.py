"""A LOFAR target field, where beam and ionosphere act at each of hundreds of sources."""
