"""One calculation over many cases, in parallel and resumable."""
