"""The deployed controller in other forms: C and python-control."""
