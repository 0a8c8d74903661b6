"""Frozen callers of release 0.1.0. They are never changed to suit a later version."""
