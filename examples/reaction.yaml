# Two first-order steps, A → B → C, of which A and B are measured.
name: Consecutive reactions
equations:
  A': -k1*A
  B': k1*A - k2*B
initial:
  A: {start: 1, lower: 0}
  B: 0
parameters:
  k1: {start: 1, lower: 0} # per minute
  k2: {start: 0.1, lower: 0}
definitions:
  half_life: log(2)/k1
  peak_time: log(k1/k2)/(k1 - k2)
