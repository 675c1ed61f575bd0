"""Holding the box against a known truth: the phantom, and evaluation."""
