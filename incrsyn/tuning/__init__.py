"""From requirements to a controller: makes the weights, and searches their parameters until the requirements hold."""
