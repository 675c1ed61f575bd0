"""Readings against references: recordings, phantom sets, figures and reports."""
