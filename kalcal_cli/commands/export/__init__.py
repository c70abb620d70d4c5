"""`kalcal export`: solutions in the forms that other tools take."""
