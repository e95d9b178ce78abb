# A softening spring, with an l2 bound and an error that shrinks by at least 10% at each step.
name: spring_decay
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
  objective: l2
  decay: 0.9

scenarios:
  push: {duration: 30, inputs: {d: step(t - 1) - step(t - 3)}}
