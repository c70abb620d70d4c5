"""`kalcal selfcal`: rounds that solve for the gains and improve the sky in turn."""

MOST_ROUNDS = 12  # here, so that `--help` shows it without loading the library
