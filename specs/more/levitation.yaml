# A steel ball under an electromagnet, sampled at 1 kHz, in SI units. The gap is measured downward.
# The force is quadratic in the current, and the speed is not measured.
name: levitation
sample_time: 1e-3
parameters: {mass: 0.068, g: 9.81, Km: 6.53e-5, R: 11, L: 0.4125}

plant:
  inputs: [voltage]
  derivative:
    gap: speed
    speed: g - Km*current^2/(2*mass*gap^2)
    current: (voltage - R*current)/L
  outputs: {position: gap, ammeter: current}
  region: {gap: [5e-3, 7e-3], current: [0.65, 1.1]}

signals:
  e: 1e-3*r - position          # the reference is in mm
  sensed: ammeter + 0.002*n

filters:
  m:  {input: e, tf: (s + 5)/s}
  ze: {input: m, tf: 300}
  zu: {input: voltage, tf: 0.005}

channels:
  references: [r]
  disturbances: [n]
  controls: [voltage]
  measurements: [m, sensed]
  performance: [ze, zu]
  tracking: [e]

scenarios:
  hover: {duration: 3, initial: {gap: 6.1e-3, current: 0.87}, inputs: {r: 6}}
  bob:   {duration: 3, initial: {gap: 6e-3, current: 0.86}, inputs: {r: 6 + 0.5*sin(2*pi*t)}}
