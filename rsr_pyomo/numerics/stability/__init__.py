"""Whether a steady state is stable, judged from all of its eigenvalues."""
