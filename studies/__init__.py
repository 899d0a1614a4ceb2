"""The published studies, recomputed, and the benchmark. Run ``python -m studies --help``."""
