"""Point clouds to classify."""
