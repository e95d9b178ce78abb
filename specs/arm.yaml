# A two-link arm in a horizontal plane, written with its mass matrix as a textbook has it.
# Model: Slotine and Li, Applied Nonlinear Control, example 9.1.
sample_time: 0.005
plant:
  inputs: [shoulder, elbow]
  terms:
    coupling: 1.0392*cos(q2) + 0.6*sin(q2)
    coriolis: 1.0392*sin(q2) - 0.6*cos(q2)
  equations:
    - q1' = v1
    - q2' = v2
    - (3.34 + 2*coupling)*v1' + (0.97 + coupling)*v2' - coriolis*v2*(2*v1 + v2) = shoulder
    - (0.97 + coupling)*v1' + 0.97*v2' + coriolis*v1^2 = elbow
  outputs: {angle1: q1, angle2: q2}
  region: {q2: [-0.3, 1.8], v1: [-1.5, 1.5], v2: [-1.5, 1.5], shoulder: [-20, 20], elbow: [-8, 8]}
signals: {e1: r1 - angle1, e2: r2 - angle2}
filters:
  m:          {input: [e1, e2], tf: (s + 2)/s}
  ze:         {input: m, tf: 0.5}
  z_shoulder: {input: shoulder, tf: 0.01}
  z_elbow:    {input: elbow, tf: 0.02}
channels:
  references: [r1, r2]
  controls: [shoulder, elbow]
  measurements: [m]
  performance: [ze, z_shoulder, z_elbow]
  tracking: [e1, e2]
scenarios:
  pick: {duration: 8, inputs: {r1: sin(pi*t/8)^4, r2: 1.5*sin(pi*t/8)^4}}
