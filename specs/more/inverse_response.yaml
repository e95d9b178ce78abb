# A nonlinear non-minimum-phase plant: with y held on the reference, x1 obeys x1+ = 1.5 x1 + 0.3 sin x1 - r,
# which is unstable. The steady state is its bounded solution. x1 is not measured, so an observer estimates it.
name: inverse_response

plant:
  inputs: [u]
  next:
    x1: 1.5*x1 + 0.3*sin(x1) - x2
    x2: 1.2*x1 - 0.6*x2 + u
  outputs: {y: x2}

signals:
  e: r - y

filters:
  m:  {input: e, tf: (q - 0.9)/(q - 1)}
  ze: {input: m, tf: 0.3}
  zu: {input: u, tf: 0.1}

channels:
  references: [r]
  controls: [u]
  measurements: [m]
  performance: [ze, zu]
  tracking: [e]

observer: {}

scenarios:
  sines: {steps: 400, inputs: {r: sin(0.1*k) + 0.5*sin(0.37*k + 1)}}
