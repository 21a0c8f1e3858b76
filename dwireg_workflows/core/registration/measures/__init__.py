"""Similarity measures. Each is called on features (N, C) and gives a cost and its derivative by them."""
