# A room that loses heat, with a heater that is on from hour 6 to 18 of each day.
name: Heated room
equations:
  temp': (outside - temp)/tau + heating*(pulse(t, 6, 18) + pulse(t, 30, 42) + pulse(t, 54, 66))
initial:
  temp: {start: 15}
parameters:
  tau: {start: 1, lower: 0} # hours
  heating: {start: 1, lower: 0} # degrees an hour
  outside: {start: 0}
