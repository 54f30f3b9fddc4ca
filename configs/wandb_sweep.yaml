# wandb sweep configs/wandb_sweep.yaml, then the `wandb agent` command that it prints.
project: ddn-apps
command: ["${env}", "${interpreter}", -m, ddn_apps, train, "${args}"]
method: bayes
run_cap: 40
metric: {name: best/val/accuracy, goal: maximize}
parameters:
  experiment: {value: shapes}
  data.train_outliers: {value: 0.2}
  pool.name: {values: [huber, pseudo_huber, welsch, truncated_quadratic]}
  pool.alpha: {distribution: log_uniform_values, min: 0.25, max: 4.0}
  optim.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.01}
