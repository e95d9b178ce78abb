# A system without a controller, for `incrsyn analyze`. Its gains are known in closed form:
# 1/(1 - b) for l2 and linf, and 1/sqrt(1 - b^2) for h2.
name: sine
parameters: {a: 0, b: 0.6}

plant:
  inputs: [w]
  next:
    x: a*x + b*sin(x) + w
  outputs: {z: x}

channels:
  disturbances: [w]
  performance: [z]

synthesis:
  objective: l2
