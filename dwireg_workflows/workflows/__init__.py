"""Workflow factories: wiring, no arithmetic."""
