"""The design review: what is proven and what is measured of one controller, on one page."""
