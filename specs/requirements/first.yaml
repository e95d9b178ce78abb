# A motor-driven pendulum that follows an angle, written to be copied and changed.
# `incrsyn tune` finds a controller that meets the requirements below.
# Blocks are wired by name. Wherever a number goes, so does an expression of the parameters.
sample_time: 0.01               # seconds; a fiftieth of the settling time or less is a good start

parameters:
  mass: 0.5                     # kg
  length: 0.4                   # m
  friction: 0.02                # N m s
  g: 9.81
  J: mass*length^2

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
  torque: u + load
  e: r - angle

channels:
  references: [r]               # outside inputs that the controller knows
  disturbances: [load]          # outside inputs that it does not know
  controls: [u]
  tracking: [e]                 # to be brought to zero

limits: {u: [-4, 4]}            # N m; the controller keeps to them, and does not wind up
uncertain: {mass: 10%}          # the scenarios must pass at both ends

scenarios:
  lift:
    duration: 4
    inputs: {r: pi/2*step(t - 0.1)}
    requirements: {settling_time: 1, overshoot: 2%}
  push:
    duration: 4
    initial: steady             # start at rest, at the first value of r
    inputs: {r: pi/2, load: 0.5*step(t - 0.1)}
    requirements: {peak: {e: 0.1}, settling_time: 1.5}

requirements:                   # for the whole design
  disk_margin: 0.7              # about 6 dB of gain, or 39 degrees of phase
  noise_gain: 150               # N m of torque for each rad of sensor noise, at the worst frequency
