"""The controller file, and the proof of a file that is read."""
