"""What is settled before the first step: the reference, the flux scale and the noise."""
