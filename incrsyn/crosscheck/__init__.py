"""Holds each result against plain evaluation of the spec's equations, before it is reported.

Nothing here proves anything, and nothing here uses the proofs' code. A failure is a fault in incrsyn.
"""
