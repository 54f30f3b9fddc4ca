"""Comparing finished runs: a terminal table, a CSV file and a page with plots."""
