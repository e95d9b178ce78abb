# A softening spring, dissipative with the supply w'Qw + 2 w'Sz + z'Rz.
name: spring_qsr
sample_time: 0.1

plant:
  inputs: [u, d]
  derivative:
    x: v
    v: -x + 0.6*tanh(2*x) - 0.4*v + u + d
  outputs: {position: x}

signals:
  y: position + 0.1*n
  z1: position
  z2: 0.2*u

channels:
  disturbances: [d, n]
  controls: [u]
  measurements: [y]
  performance: [z1, z2]

synthesis:
  objective:
    Q: [[0.3, 0], [0, 1]]
    S: [[0.1, 0], [0, 0]]
    R: -1

scenarios:
  push: {duration: 30, inputs: {d: step(t - 1) - step(t - 3)}}
