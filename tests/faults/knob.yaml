# After Sename: rho sets the bandwidth of the error's weight, and so moves its pole.
sample_time: 0.01
parameters: {Ms: 2, eps: 0.001}
varying: {rho: {range: [0.1, 0.99]}}
plant:
  inputs: [u]
  state_space: {domain: s, A: [0 1; 1 1], B: [0; 1], C: [-1 0], outputs: [y]}
signals: {e: r - y, zu: u/(300*rho)}
filters:
  ze: {input: e, tf: (s/Ms + rho)/(s + rho*eps)}
channels: {references: [r], controls: [u], measurements: [e], performance: [ze, zu], tracking: [e]}
scenarios:
  step: {duration: 60, inputs: {r: 1, rho: 0.1 + 0.8*step(t - 30)}}
