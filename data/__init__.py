"""Data modules, file readers, downloads, corruptions and generators."""
