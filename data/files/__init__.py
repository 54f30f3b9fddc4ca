"""Readers for users' files and folders. They import no torch, and raise only `UserError`."""
