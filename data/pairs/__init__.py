"""Pairs of point sets to match."""
