"""Many local searches side by side, which collect the distinct minima."""
