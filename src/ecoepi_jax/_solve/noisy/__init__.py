"""Noisy paths: one loop of fixed steps, for a single path and for the lanes of an ensemble."""
