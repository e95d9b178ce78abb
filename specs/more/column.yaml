# A distillation column, as transfer functions with dead times. Model: Wood and Berry, Chem. Eng. Sci. 28, 1973.
time_unit: min
sample_time: 1
plant:
  inputs: [reflux, steam]
  tf:
    top: 12.8*exp(-s)/(16.7*s + 1)*reflux - 18.9*exp(-3*s)/(21*s + 1)*steam
    bottom: 6.6*exp(-7*s)/(10.9*s + 1)*reflux - 19.4*exp(-3*s)/(14.4*s + 1)*steam
signals: {e_top: r_top - top, e_bottom: r_bottom - bottom}
filters:
  m:  {input: [e_top, e_bottom], tf: (s + 0.15)/s}
  ze: {input: m, tf: 0.5}
channels:
  references: [r_top, r_bottom]
  controls: [reflux, steam]
  measurements: [m]
  performance: [ze, reflux, steam]
  tracking: [e_top, e_bottom]
synthesis: {realization: velocity}
scenarios:
  purer: {duration: 200, inputs: {r_top: 0.75}}
