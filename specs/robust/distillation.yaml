# A distillation column whose gain is 140 times as large in one direction as in the other (Skogestad and
# Postlethwaite, Multivariable Feedback Control). Each valve is off by 20%, and by more at high frequencies.
sample_time: 0.01
time_unit: min
plant:
  inputs: [reflux, boilup]
  tf:
    top: (87.8*reflux - 86.4*boilup)/(75*s + 1)
    bottom: (108.2*reflux - 109.6*boilup)/(75*s + 1)
signals:
  e1: r1 - top
  e2: r2 - bottom
filters:
  z: {input: [e1, e2], tf: 0.5*(10*s + 1)/(10*s + 1e-5)}
channels:
  references: [r1, r2]
  controls: [reflux, boilup]
  measurements: [e1, e2]
  performance: [z]
  tracking: [e1, e2]
uncertain:
  reflux: {relative: (s + 0.2)/(0.5*s + 1)}
  boilup: {relative: (s + 0.2)/(0.5*s + 1)}
synthesis: {robust: true, realization: velocity}
scenarios:
  step: {duration: 100, inputs: {r1: step(t - 1)}}
