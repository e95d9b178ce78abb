"""The deployed controller: one frozen record, and one step function on it. It knows no spec, plant or design."""
