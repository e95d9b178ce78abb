"""What is computed before a run: a scenario's inputs, its steady-state trajectory and its safe starts."""
