"""Phantoms, synthetic warps and measures of a registration's quality."""
