"""Turns a design into the record of matrices and programs that is deployed."""
