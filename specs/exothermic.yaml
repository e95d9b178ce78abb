# An exothermic stirred tank, held near its unstable operating point at 350 K by the coolant's temperature.
# Time is in minutes. The concentration is not measured, so an observer estimates it.
name: exothermic
sample_time: 0.02
parameters:
  {flow: 100, V: 100, Cin: 1, Tin: 350, k0: 7.2e10, E: 8750, heat: 5e4, rho: 1000, Cp: 0.239, UA: 5e4}

plant:
  inputs: [coolant]
  derivative:
    C: flow/V*(Cin - C) - k0*exp(-E/T)*C
    T: flow/V*(Tin - T) + heat/(rho*Cp)*k0*exp(-E/T)*C + UA/(V*rho*Cp)*(coolant - T)
  outputs: {temperature: T}
  region: {C: [0.3, 0.7], T: [340, 360]}

signals:
  e: r - temperature

filters:
  m:  {input: e, tf: (s + 2)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: coolant, tf: 0.05}

channels:
  references: [r]
  controls: [coolant]
  measurements: [m]
  performance: [ze, zu]
  tracking: [e]

observer: {}

scenarios:
  warm_up: {duration: 20, initial: {C: 0.5, T: 350}, inputs: {r: 352 - 4*step(t - 8)}}
