"""The tubes of a compiled plant: the error of their grids, and grids that follow the profile."""
