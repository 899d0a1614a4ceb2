"""Speed: NMPC and D-RTO beside their peers, and growth with size."""
