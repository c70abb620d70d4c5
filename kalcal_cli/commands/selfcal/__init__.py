"""`kalcal selfcal`: rounds that solve for the gains and improve the sky in turn."""
