# A mass on a spring that is 120 times as stiff at the ends of its travel as in the middle. The mass moves slowly, and
# `rates` says so. The storage function may then depend on its position, which nearly halves gamma.
sample_time: 0.01
plant:
  inputs: [force]
  derivative:
    x: v
    v: -x - 10*x^3 - 0.2*v + force
  outputs: {position: x}
  region: {x: [-2, 2]}
  rates: {x: 1}                         # per second; assumed, and tested at each step
signals:
  e: r - position
filters:
  m:  {input: e, tf: (s + 1)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: force, tf: 0.005}
channels:
  references: [r]
  controls: [force]
  measurements: [m]
  performance: [ze, zu]
  tracking: [e]
rate_limits: {r: 0.5}                   # ramps the set-point, so that x keeps to its rate
synthesis: {realization: velocity}
scenarios:
  stroke: {duration: 24, inputs: {r: 1.8*step(t - 1) - 3.6*step(t - 10)}}
