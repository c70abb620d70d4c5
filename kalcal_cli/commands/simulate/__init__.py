"""Simulated observations with a known truth, and the errors of solutions against it."""
