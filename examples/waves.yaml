# An outbreak whose contact rate drifts, seen through weekly counts of new cases.
name: Two waves
equations:
  S': -beta*S*I/N
  I': beta*S*I/N - I/7
initial: {S: N - I0, I: I0}
parameters:
  beta: {start: 0.5, lower: 0, varies: true}
  I0: {start: 10, lower: 0}
  N: 1e6
observed:
  cases: -change(S)
noise:
  cases: poisson
t0: 0
