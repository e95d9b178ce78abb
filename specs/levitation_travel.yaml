# A steel ball under an electromagnet, over its whole travel. The current must rise with the gap, so a box around both
# holds states from which no controller recovers. `operating` keeps to the neighbourhood of the equilibria instead.
# Parameters: Quanser's magnetic levitation plant.
sample_time: 1e-3
parameters: {m_ball: 0.068, g: 9.81, k_force: 6.53e-5, R: 11, L: 0.4125}
plant:
  inputs: [volts]
  derivative:
    gap: fall
    fall: g - k_force/(2*m_ball)*(amps/gap)^2
    amps: (volts - R*amps)/L
  outputs: {gap_mm: 1000*gap, shunt: amps}
  operating:
    set_points: {r: [2, 14]}
    within: {gap: 3e-4, amps: 0.06}
signals:
  e: r - gap_mm
  current: shunt + 0.002*noise
filters:
  m:  {input: e, tf: (s + 4)/s}
  ze: {input: m, tf: 0.3}
  zu: {input: volts, tf: 0.005}
channels:
  references: [r]
  disturbances: [noise]
  controls: [volts]
  measurements: [m, current]
  performance: [ze, zu]
  tracking: [e]
scenarios:
  sweep: {duration: 3, initial: steady, inputs: {r: 8 - 5*sin(2*t)^3}}
