# A motor-driven pendulum that follows an angle, with weights chosen by hand. It is written to be copied and changed.
# Blocks are wired by name. Wherever a number goes, so does an expression of the parameters.
sample_time: 0.01               # seconds

parameters:
  mass: 0.5                     # kg
  length: 0.4                   # m
  friction: 0.02                # N m s
  g: 9.81
  J: mass*length^2
  bandwidth: 4                  # rad/s; below it the error is pushed down
  effort: 0.05                  # the price of 1 N m of torque

plant:
  inputs: [torque]
  derivative:                   # for a discrete-time plant write `next:` instead
    theta: omega
    omega: (torque - friction*omega - mass*g*length*sin(theta))/J
  outputs:                      # the sensors
    angle: theta
  # The guarantee holds inside the region. sin has a bounded slope, so this plant needs none:
  # region: {theta: [-pi, pi]}

signals:                        # static blocks
  torque: u + 0.5*load
  e: r - angle

filters:                        # weights, in s, z or q; the name is the filter's output
  m:  {input: e, tf: (s + bandwidth)/s}   # the integrator must be measured, or it is undetectable
  ze: {input: m, tf: 0.5}
  zu: {input: u, tf: effort}

channels:
  references: [r]               # outside inputs that the controller knows
  disturbances: [load]          # outside inputs that it does not know
  controls: [u]
  measurements: [m]
  performance: [ze, zu]         # gamma bounds the gain from the outside inputs to these
  tracking: [e]                 # zero in the steady state

limits: {u: [-4, 4]}            # N m; the controller keeps to them, and does not wind up

synthesis:
  realization: velocity         # best for set-points and unknown loads; `trajectory` follows a moving one exactly

uncertain: {mass: 10%}          # for `incrsyn review`

scenarios:
  lift:  {duration: 6, inputs: {r: pi/2, load: step(t - 3)}}
  swing: {duration: 8, inputs: {r: pi + sin(2*t)}}
