# Pitch and yaw. Each voltage is a limited control plus a load, and has no range of its own.
sample_time: 0.01
parameters: {Kpp: 0.204, Kyy: 0.072, Kpy: 0.0068, Kyp: 0.0219, Bp: 0.8, By: 0.318, mh: 1.3872, lcm: 0.186, Jp: 0.0384, Jy: 0.0432, g: 9.81, bandwidth: 1.5, effort: 0.02}
plant:
  inputs: [Vp, Vy]
  equations:
    - (Jp + mh*lcm^2)*theta'' = Kpp*Vp + Kpy*Vy - mh*g*lcm*cos(theta) - Bp*theta' - mh*lcm^2*sin(theta)*cos(theta)*psi'^2
    - (Jy + mh*lcm^2*cos(theta)^2)*psi'' = Kyp*Vp + Kyy*Vy - By*psi' + 2*mh*lcm^2*sin(theta)*cos(theta)*psi'*theta'
  outputs: {pitch: theta, yaw: psi}
  region: {theta: [-0.7, 0.7], theta': [-1.5, 1.5], psi': [-2, 2]}
signals:
  Vp: up + dp
  Vy: uy + dy
  ep: rp - pitch
  ey: ry - yaw
filters:
  m: {input: [ep, ey], tf: (s + bandwidth)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: [up, uy], tf: effort}
channels: {references: [rp, ry], disturbances: [dp, dy], controls: [up, uy], measurements: [m], performance: [ze, zu], tracking: [ep, ey]}
limits: {up: [-24, 24], uy: [-15, 15]}
observer: {}
synthesis: {realization: velocity}
scenarios:
  step: {duration: 20, initial: steady, inputs: {rp: -0.3 + 0.6*step(t - 1), ry: 0.8*step(t - 7), dp: step(t - 14)}}
