# A permanent-magnet motor that runs up against its inverter's voltage. The controller knows the limits, and does not
# wind up. Parameters: github.com/upb-lea/gym-electric-motor.
sample_time: 1e-4
parameters: {pairs: 3, Ld: 0.37e-3, Lq: 1.2e-3, inertia: 0.03883, R: 0.018, flux: 0.066}
plant:
  inputs: [vd, vq, brake]
  terms:
    turning: pairs*speed
    torque: 1.5*pairs*iq*(flux + (Ld - Lq)*id)
  equations:
    - Ld*id' = vd - R*id + turning*Lq*iq
    - Lq*iq' = vq - R*iq - turning*(flux + Ld*id)
    - inertia*speed' = torque - brake
  outputs: {amps_d: id, amps_q: iq, tacho: speed}
  region: {id: [-100, 20], iq: [-240, 240], speed: [-314, 314]}
signals:
  brake: 10*load
  vq: uq + 20*ripple            # a disturbance at the input keeps a stability margin there
  e_d: r_d - amps_d
  e_speed: r_speed - tacho
filters:
  m_d:     {input: e_d, tf: (s + 200)/s}
  m_speed: {input: e_speed, tf: (s + 10)/s}
  ze:      {input: [m_d, m_speed], tf: 0.5}
  zu:      {input: [vd, uq], tf: 0.02}
channels:
  references: [r_d, r_speed]
  disturbances: [load, ripple]
  controls: [vd, uq]
  measurements: [m_d, m_speed, amps_q]
  performance: [ze, zu]
  tracking: [e_d, e_speed]
limits: {vd: [-150, 150], uq: [-150, 150]}
synthesis: {realization: velocity}
uncertain: {inertia: 20%, flux: 5%}
scenarios:
  start: {duration: 1.5, inputs: {r_speed: 200*step(t - 0.05), load: 2*step(t - 0.8)}}
