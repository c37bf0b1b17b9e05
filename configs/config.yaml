# A quantity is a number (fixed) or {start, lower, upper} (estimated).
defaults:
  - _self_
  - model: lotka_volterra
  - optional simulation: ${model}
  - method: fenrir
  - strategy: auto
  - experiment: simulated
  - launcher: null
  - override hydra/help: fenrir
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

fit: null # a saved fit or its output folder, to go on from without fitting again
petab: null # the YAML file of a PEtab problem, in place of the model, data, noise and priors
model_file: null # a YAML file of equations or an SBML file, in place of model
parameters: null # changes to its parameters: {ka: 1.5, ke: {start: 0.1}}

# The options of read_table; null leaves the choice to the reader.
data:
  path: null # a text table or an xlsx workbook; null simulates data
  time: null # the name of the time column
  columns: null # the column for each state or observable: [hare, lynx], {prey: hare} or {y: [rep1, rep2]}
  run: null # the column that tells runs or subjects apart
  constants: null # the column for a parameter or an initial value: {dose: Dose}
  where: null # the rows to keep: {Subject: 1}
  variable: null # in a long table, the column that says what was measured
  value: null # and the column with the measurements
  sheet: null
  encoding: null
  separator: null
  comment: null
  header: null
  skip: null
  row_names: null
  decimal: null
  thousands: null
  missing: null
  date_format: null
  time_unit: null
  time_origin: null

per_run: null # the estimates that each run has to itself: [ka, Cl]

t0: null # the time of the initial value; null is the first observation's, where that is unambiguous
doses: null # [{state: gut, time: [0, 12], amount: 100}]
dose_state: null # the state that dosing records go to, or one for each CMT: {1: gut, 2: blood}
switches: null # the times at which the equations jump
inputs: null # parameters that follow a table: {beta: {column: contacts, interpolation: linear}}
process_noise: null # the states that may stray from their equations: [wall], or {wall: 0.3} if it is known

noise:
  variance: null # a quantity, or a list with one per column; null estimates it
  per_column: false # whether to estimate a variance for each column
  distribution: gaussian # or lognormal, proportional, poisson, ...; or a list with one per column
  std_columns: null # the columns that hold each value's known standard deviation
  lower_limit: null # of detection: values at or below it are censored; or one per column
  upper_limit: null
  change: null # true for columns that are totals since the row before

# null keeps the model's own setting.
solver:
  order: null
  step: null
  diffusion: null
  linearization: null

max_starts: null # null is as many as strategy=auto needs, and one for the others
max_seconds: null # the time for the whole fit
priors: null # {alpha: {distribution: LogNormal, loc: 0, scale: 1}}; the fit then finds the posterior's mode

# After the fit.
profile: false # profile-likelihood intervals: true for every estimate, or a list of names
derived: null # formulas in the parameters: {half_life: log(2)/k}
predict:
  times: null # a list, or {first, last} with a count or a step; numbers or dates
  level: 0.95
  noise: false # whether the bands of what is observed include its noise
sample:
  draws: null # for each chain of NUTS; null does not sample
  warmup: null
  chains: null

backend: auto
seed: 0
output: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
overwrite: false

# Hydra itself creates nothing in a single run, so a mistake leaves no folder behind.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  job:
    name: fenrir-train
    chdir: false
