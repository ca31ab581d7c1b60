"""Errors for bad arguments and input, and warnings about readings that spoil a graph."""
