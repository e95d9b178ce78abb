# An arm under gravity, driven through an elastic gear, at any angle. Stiffness and payload are uncertain.
sample_time: 0.01
parameters: {stiffness: 40, gravity: 12}
plant:
  inputs: [u, d]
  derivative:
    arm: arm_speed
    arm_speed: -gravity*sin(arm) - stiffness*(arm - motor) - 0.2*arm_speed + d
    motor: motor_speed
    motor_speed: 2*stiffness*(arm - motor) - 2*motor_speed + 10*u
  outputs: {angle: arm}
signals:
  e: r - angle - 0.01*n
filters:
  m: {input: e, tf: (s + 1)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: u, tf: 0.1}
channels:
  references: [r]
  disturbances: [d, n]
  controls: [u]
  measurements: [m]
  performance: [ze, zu]
  tracking: [e]
uncertain: {stiffness: 30%, gravity: 30%}
synthesis: {robust: true, realization: velocity}
scenarios:
  lift: {duration: 12, inputs: {r: 2*step(t - 0.5)}}
