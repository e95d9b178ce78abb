# A softening spring made passive from (d, n) to z. In discrete time that needs a direct term from w to z.
name: spring_passivity
sample_time: 0.1

plant:
  inputs: [u, d]
  derivative:
    x: v
    v: -x + 0.6*tanh(2*x) - 0.4*v + u + d
  outputs: {position: x}

signals:
  y: position + 0.1*n
  z1: v + 0.3*d
  z2: 0.5*n

channels:
  disturbances: [d, n]
  controls: [u]
  measurements: [y]
  performance: [z1, z2]

synthesis:
  objective: passivity

scenarios:
  push: {duration: 30, inputs: {d: step(t - 1) - step(t - 3)}}
