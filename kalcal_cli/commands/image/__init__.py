"""`kalcal image`: passes over the residuals that a solution file leaves, and the images made of them."""
