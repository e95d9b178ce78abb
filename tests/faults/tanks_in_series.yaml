# The level of the upper tank, y1, drives the lower one.
sample_time: 0.02
plant:
  inputs: [u1, u2, d]
  tf:
    y1: 1.5/(100*s + 1)*(u1 + d)
    y2: 1/(50*s + 1)*(u2 + y1)
signals: {e: r - y2}
filters:
  ze: {input: e, tf: (s/2 + 1)/(s + 1e-4)}
  z1: {input: u1, tf: 0.01}
  z2: {input: u2, tf: 0.01*(s + 1)/(s + 0.001)}
channels: {references: [r], disturbances: [d], controls: [u1, u2], measurements: [y1, e], performance: [ze, z1, z2], tracking: [e]}
scenarios:
  step: {duration: 60, inputs: {r: 1}}
