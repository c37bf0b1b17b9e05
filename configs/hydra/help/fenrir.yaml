app_name: fenrir-train
header: Fit an ordinary differential equation to noisy data.
footer: --cfg job shows the settings without fitting; --version prints the version; --hydra-help lists Hydra's own flags.
template: |-
  ${hydra.help.header}

  Fit your equations to a table:
    fenrir-train model_file=MODEL.yaml data.path=FILE output=DIR
  Or a ready-made model:
    fenrir-train model=lotka_volterra data.path=FILE 'data.columns=[hare,lynx]'
  Fit a PEtab problem:
    fenrir-train petab=PROBLEM.yaml
  See the start beside the data:
    fenrir-train experiment=preview model_file=MODEL.yaml data.path=FILE
  Solve without data:
    fenrir-train experiment=simulate model_file=MODEL.yaml times=100
  Go on from a saved fit:
    fenrir-train fit=DIR profile=true 'predict.times=[60,90]'

  == Choices (group=option) ==
  $APP_CONFIG_GROUPS
  == Settings (key.subkey=value) ==
  $CONFIG
  ${hydra.help.footer}
