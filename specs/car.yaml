# A car that follows a path, from 5 to 15 m/s. Speed, heading and steering multiply each other, and a polytope around
# their products is far too wide. The controller is therefore pointwise: it is designed on true states.
# Model: the kinematic bicycle of Astrom and Murray, Feedback Systems.
sample_time: 0.02
parameters: {base: 3}
plant:
  inputs: [speed, steer]
  derivative:
    east: speed*cos(heading)
    north: speed*sin(heading)
    heading: speed*tan(steer)/base
  outputs: {gps_east: east, gps_north: north, compass: heading}
  region: {heading: [-0.5, 0.5], speed: [5, 15], steer: [-0.4, 0.4]}
signals:
  e_east: r_east - gps_east
  e_north: r_north - gps_north
  course: compass + 0.01*noise
filters:
  m:       {input: [e_east, e_north], tf: (s + 0.5)/s}
  ze:      {input: m, tf: 0.5}
  z_speed: {input: speed, tf: 0.3}
  z_steer: {input: steer, tf: 3}
channels:
  references: [r_east, r_north]
  disturbances: [noise]
  controls: [speed, steer]
  measurements: [m, course]
  performance: [ze, z_speed, z_steer]
  tracking: [e_east, e_north]
synthesis: {decay: 0.999}        # gamma alone would allow a slow tail
scenarios:
  overtake: {duration: 16, initial: {speed: 8}, inputs: {r_east: 8*t + 0.15*t^2, r_north: 3.5*sin(pi*t/16)^4}}
