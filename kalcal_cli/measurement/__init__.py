"""From a state to what the data say of it: the RIME, both transforms, noise and acquisition."""
