# A pole balanced on a cart that follows a position. The force enters through cos(theta), so a filter is
# inserted before it; the cart's position is non-minimum-phase.
name: cart_pole
sample_time: 0.01
parameters: {M: 0.5, mass: 0.2, l: 0.3, b: 0.1, g: 9.81}

plant:
  inputs: [F]
  derivative:
    x: v
    v: (F - b*v + mass*sin(theta)*(l*omega^2 - g*cos(theta)))/(M + mass*sin(theta)^2)
    theta: omega
    omega: ((M + mass)*g*sin(theta) - cos(theta)*(F - b*v + mass*l*omega^2*sin(theta)))/(l*(M + mass*sin(theta)^2))
  outputs: {position: x, angle: theta}
  region: {v: [-1, 1], theta: [-0.2, 0.2], omega: [-1, 1], F: [-3, 3]}

signals:
  e: r - position
  tilt: angle + 0.01*n

filters:
  m:  {input: e, tf: (s + 0.5)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: F, tf: 0.05}

channels:
  references: [r]
  disturbances: [n]
  controls: [F]
  measurements: [m, tilt]
  performance: [ze, zu]
  tracking: [e]

synthesis: {decay: 0.997}

scenarios:
  sway: {duration: 40, inputs: {r: 0.2*sin(t)^3}}
