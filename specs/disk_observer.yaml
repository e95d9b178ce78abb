# The unbalanced disk under an unknown constant load. The observer estimates the load, and the steady
# state follows the estimate. Parameters: github.com/GerbenBeintema/gym-unbalanced-disk.
name: disk_observer
sample_time: 0.025
parameters: {w0: 11.3398, c: 1.33283, Ku: 28.1362}

plant:
  inputs: [voltage]
  derivative:
    theta: omega
    omega: -w0^2*sin(theta) - c*omega + Ku*voltage
  outputs: {angle: theta}

signals:
  voltage: u + 0.5*d
  e: r - angle

filters:
  m:  {input: e, tf: (s + 5)/s}
  ze: {input: m, tf: (0.5*s + 5)/(s + 5)}
  zu: {input: u, tf: 0.05}

channels:
  references: [r]
  disturbances: [d]
  controls: [u]
  measurements: [m]
  performance: [ze, zu]
  tracking: [e]

observer: {disturbances: [d]}

scenarios:
  swing: {duration: 10, inputs: {r: pi/2 + sin(2*t), d: 3}}
  hold:  {duration: 10, inputs: {r: 2, d: 3*step(t - 4)}}
