"""Registration methods and the machinery they share."""
