"""Sky models as other tools write them."""
