"""Turns each way of writing a plant or a filter into one form: an equation for each state and output."""
