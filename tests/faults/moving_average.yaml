# The control is summed over the last two seconds, so the pole at 0 is no mode of the plant.
sample_time: 0.5
plant:
  inputs: [u, d]
  tf: {y: (1 - exp(-2*s))/s*u + 1/(s+1)*d}
signals: {e: r - y}
filters:
  m:  {input: e, tf: (s + 0.2)/s}
  zu: {input: u, tf: 0.3}
channels: {references: [r], disturbances: [d], controls: [u], measurements: [m], performance: [m, zu], tracking: [e]}
