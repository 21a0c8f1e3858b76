"""Transforms. Each lies on its target and points into its source."""
