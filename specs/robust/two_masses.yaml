# Two carts on a spring whose stiffness is known only to a factor of four (Wie and Bernstein, 1992).
# The force acts on one cart, and the sensor is on the other. Without `robust`, the loop is unstable at both ends.
sample_time: 0.05
parameters: {k: 1.25}
plant:
  inputs: [u, d]
  derivative:
    x1: v1
    v1: u - k*(x1 - x2)
    x2: v2
    v2: k*(x1 - x2) + 0.1*d
  outputs: {position: x2}
signals:
  y: position + 0.01*n
filters:
  effort: {input: u, tf: 0.3}
channels:
  disturbances: [d, n]
  controls: [u]
  measurements: [y]
  performance: [position, effort]
uncertain: {k: [0.5, 2]}
synthesis: {robust: true}       # add `order: 2` for a controller of two states
scenarios:
  knock: {duration: 60, initial: {v2: 0.1}}
