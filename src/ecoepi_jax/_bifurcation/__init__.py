"""Branches of equilibria, their bifurcations, and cycles."""
