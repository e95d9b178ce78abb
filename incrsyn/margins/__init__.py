"""What is measured of a proven design, on loops that are frozen across the region. None of it is proven."""
