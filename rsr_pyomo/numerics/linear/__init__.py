"""Linear state-space models and input-output pairing."""
