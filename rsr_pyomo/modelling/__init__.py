"""What units and reactions are written with: named variables, arguments, units of measure."""
