"""The steps of building a template."""
