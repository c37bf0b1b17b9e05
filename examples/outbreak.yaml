# An outbreak in a town, seen through each day's new cases.
name: Outbreak
equations:
  S': -beta*S*I/N
  I': beta*S*I/N - gamma*I
initial: {S: N - I0, I: I0}
parameters:
  beta: {start: 1, lower: 0} # per day
  gamma: {start: 0.5, lower: 0}
  I0: {start: 1, lower: 0}
  N: 5000
definitions:
  R0: beta/gamma
  infectious_days: 1/gamma
observed:
  cases: -change(S)
noise:
  cases: poisson
t0: -1 # the first count is of the day before it
