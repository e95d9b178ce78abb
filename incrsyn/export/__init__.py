"""The deployed controller in other forms: C, an FMU and python-control."""
