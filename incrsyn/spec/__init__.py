"""YAML with line numbers to a checked `Spec`, and the one place that gives an error its file and line."""
