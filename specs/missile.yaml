# A missile's pitch axis, scheduled on its measured Mach number. Since that changes slowly, the storage may depend on
# it, which lowers gamma by a third. Model: Nichols, Reichert and Rugh, IEEE TCST 1(2), 1993. Angles are in degrees.
sample_time: 0.002
parameters:
  rad: pi/180
  load: 0.7*973.3*0.44          # lb, at Mach 1 and 20,000 ft
  lag: 150                      # rad/s, of the fin's actuator
varying:
  Mach: {range: [2, 4], rate: 0.5}
plant:
  inputs: [command]
  terms:
    Cn: 0.000103*alpha^3 - 0.00945*alpha*abs(alpha) - 0.1696*(2 - Mach/3)*alpha - 0.034*fin
    Cm: 0.000215*alpha^3 - 0.0195*alpha*abs(alpha) + 0.051*(8*Mach/3 - 7)*alpha - 0.206*fin
  derivative:
    alpha: load/(13.98*1036.4*rad)*Mach*Cn*cos(rad*alpha) + q
    q: load*0.75/(182.5*rad)*Mach^2*Cm
    fin: fin_rate
    fin_rate: lag^2*(command - fin) - 1.4*lag*fin_rate
  outputs:
    gees: load/(13.98*32.2)*Mach^2*Cn
    gyro: q
  region: {alpha: [-20, 20], fin: [-30, 30]}
signals:
  e: r - gees
  rate: gyro + 0.1*noise
filters:
  m:  {input: e, tf: (s + 5)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: command, tf: 0.2}
channels:
  references: [r]
  disturbances: [noise]
  controls: [command]
  measurements: [m, rate]
  performance: [ze, zu]
  tracking: [e]
scenarios:
  weave: {duration: 3, inputs: {r: 6*sin(2*t)^3, Mach: 3.8 - 0.5*t}}
