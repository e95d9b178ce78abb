# Both outputs integrate u1 + u2, and differ only in when each input arrives.
sample_time: 0.5
plant:
  inputs: [u1, u2]
  tf:
    y1: exp(-0.5*s)/s*u1 + exp(-1*s)/s*u2
    y2: exp(-1*s)/s*u1 + exp(-0.5*s)/s*u2 + 1/(s+1)*u2
signals: {e1: r1 - y1, e2: r2 - y2}
filters:
  zu: {input: [u1, u2], tf: 0.3}
channels: {references: [r1, r2], controls: [u1, u2], measurements: [e1, e2], performance: [e1, e2, zu]}
