"""Small uncertain plants, and their closed loops worked out with scipy alone."""

import numpy as np
import yaml
from scipy.linalg import expm

import incrsyn
from incrsyn.controller import design_of
from tests.support import once_a_run, spec_of

PERIOD = 0.1
ANGLES = np.r_[0, np.geomspace(1e-4, np.pi, 1500)]

# A pendulum whose gravity, input gain and order a test may choose.
PENDULUM = """
name: pendulum
sample_time: 0.1
parameters: {g: 2, b: 1, c: 1}
plant:
  inputs: [u, d]
  discretization: euler
  derivative: {x: v, v: -g*sin(x) - 1.5*v + b*u + 0.5*d}
  outputs: {y: c*x}
signals: {e: r - y}
filters:
  m: {input: e, tf: (s + 0.5)/s}
  zu: {input: u, tf: 0.3}
channels: {references: [r], disturbances: [d], controls: [u], measurements: [m], performance: [m, zu], tracking: [e]}
uncertain: {g: 20%, b: 20%}
limits: {u: [-6, 6]}
synthesis: {robust: true, backoff: 0.03, order: 2}
scenarios: {step: {steps: 600, inputs: {r: 2*step(k - 5), d: step(k - 300)}}}
"""


def pendulum(**sections):
    return spec_of(yaml.safe_load(PENDULUM) | sections)


@once_a_run
def _design(changes):
    return design_of(incrsyn.synthesize(pendulum(**yaml.safe_load(changes))))


def designed(changes="{}"):
    """The pendulum's controller, with these sections replaced."""
    return incrsyn.Controller(_design(changes))


def sampled(A, B, period=PERIOD):
    n = len(A)
    both = expm(np.block([[A, B], [np.zeros((B.shape[1], n + B.shape[1]))]]) * period)
    return both[:n, :n], both[:n, n:]


def response(A, B, C, D, angles=ANGLES):
    return C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B[None] + 0j) + D


def controller_matrices(controller):
    """A, B, C and D of a linear design."""
    (gain,), n = design_of(controller).law.gains, design_of(controller).order
    return gain[:n, :n], gain[:n, n:], gain[n:, :n], gain[n:, n:]


def peak(responses):
    return np.linalg.norm(responses, 2, axis=(-2, -1)).max()
