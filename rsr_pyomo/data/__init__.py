"""Plant data: reading files, matching them to a model, and test signals."""
