"""What is deployed: one step of the controller. Each file has a C template of the same name in `export`."""
