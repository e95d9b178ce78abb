# A ship's autopilot. The steering machine saturates, as its source writes it; the yaw damping is cubic.
# Model: Norrbin's, with the parameters of the ROV Zefakkel in Fossen's Marine Systems Simulator. Angles are in degrees.
sample_time: 0.2
parameters: {gain: 0.5, lag: 31, cubic: 0.4, most_angle: 35, most_rate: 7}
plant:
  inputs: [helm, wind]
  equations:
    - yaw' = turn
    - lag*turn' + turn + cubic*turn^3 = gain*(rudder + 3*wind)
    - rudder' = clip(clip(helm, -most_angle, most_angle) - rudder, -most_rate, most_rate)
  outputs: {compass: yaw}
  region: {turn: [-3, 3]}
signals: {e: course - compass - 0.1*noise}
filters:
  m:  {input: e, tf: (s + 0.03)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: helm, tf: 0.15}
channels:
  references: [course]
  disturbances: [wind, noise]
  controls: [helm]
  measurements: [m, course]     # seeing the order itself, the controller does not take it for a swing of the ship
  performance: [ze, zu]
  tracking: [e]
synthesis: {realization: velocity}
observer: {disturbances: [wind]}
uncertain: {gain: 20%, lag: 20%}
scenarios:
  alter: {duration: 400, inputs: {course: 90*step(t - 5), wind: step(t - 200)}}
