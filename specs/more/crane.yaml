# A gantry crane that hoists its load while it travels. The winch's limits bound the rope's rate, so the storage
# function depends on the rope's length without any `rates`, and that bound is proven. The sway is small.
sample_time: 0.05
parameters: {g: 9.81, lag: 0.3}
plant:
  inputs: [drive, hoist]
  derivative:
    trolley_speed: (drive - trolley_speed)/lag
    load: load_speed
    load_speed: -g*sway/rope
    sway: load_speed - trolley_speed
    rope: hoist
  outputs: {position: load, camera: sway, length: rope}
  region: {rope: [1, 12], sway: [-0.2, 0.2]}
signals:
  e: r - position
  h: depth - length
filters:
  m:  {input: [e, h], tf: (s + 0.4)/s}
  ze: {input: m, tf: 0.5}
  zu: {input: [drive, hoist], tf: 0.5}
channels:
  references: [r, depth]
  controls: [drive, hoist]
  measurements: [m, camera, r, depth]
  performance: [ze, zu]
  tracking: [e, h]
limits: {drive: [-1, 1], hoist: [-0.5, 0.5]}
rate_limits: {r: 0.3, depth: 0.4}
synthesis: {realization: velocity, input_loads: {drive: 0.1, hoist: 0.1}}
scenarios:
  carry: {duration: 50, initial: steady, inputs: {r: 5*step(t - 1), depth: 10 - 8*step(t - 1)}}
