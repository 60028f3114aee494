# The problem is inferred from data.train, and written to problem.yaml in the run's folder.
auto: true
