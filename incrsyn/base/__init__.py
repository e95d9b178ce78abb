"""Small helpers that every layer uses: arrays, files, size limits, the time limit and wording."""
