"""What `Auto` runs, with one recipe for each kind of problem."""
