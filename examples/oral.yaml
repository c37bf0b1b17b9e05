# A drug that is absorbed from the gut and cleared from the blood.
name: Oral doses
equations:
  gut': -ka*gut
  blood': ka*gut - CL/V*blood
initial: {gut: 0, blood: 0}
parameters:
  ka: {start: 1, lower: 0.2} # per hour
  CL: {start: 1, lower: 0} # litres an hour
  V: {start: 10, lower: 0} # litres
definitions:
  half_life: log(2)*V/CL
doses:
  - {state: gut, time: 0, amount: 100} # dosing records take its place
observed:
  conc: blood/V
noise:
  conc: lognormal
