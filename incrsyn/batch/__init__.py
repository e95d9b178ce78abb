"""Many designs or runs at once."""
