"""What a chemistry allows before there is a flowsheet."""
