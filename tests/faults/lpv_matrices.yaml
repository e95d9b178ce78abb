# Sato's example: A is affine in p, which is measured and keeps its value through a run.
sample_time: 0.01
parameters: {mu: 0.4}
varying: {p: {range: [0, 1], rate: 0}}
plant:
  inputs: [u]
  state_space:
    domain: z
    A: [[mu*(1 - p), 0, mu*(p - 2)], [mu*(2 - p), -mu, mu*(1 - p)], [mu*(p - 1), mu*(1 - 3*p), -mu*p]]
    B: [1; 0; 0]
    C: [1 0 0]
    D: 0
    outputs: [y]
signals: {e: r - y}
filters:
  ze: {input: e, tf: (s/2 + 10*pi)/(s + 0.1*pi)}
  zu: {input: u, tf: 0.3}
channels: {references: [r], controls: [u], measurements: [e], performance: [ze, zu], tracking: [e]}
scenarios:
  step: {duration: 1, inputs: {r: 1, p: 0.5}}
