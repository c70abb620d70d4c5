"""Finding the stations' fringes, and knowing which stations are locked."""
