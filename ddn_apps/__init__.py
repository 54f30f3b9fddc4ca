"""Learning end to end with declarative layers: robust pooling and optimal transport."""
