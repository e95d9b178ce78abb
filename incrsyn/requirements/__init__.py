"""Measures a controller against its spec's requirements. Nothing here is proven."""
