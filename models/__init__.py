"""Published plants. Each file is a model file: its `build` returns a flowsheet."""
