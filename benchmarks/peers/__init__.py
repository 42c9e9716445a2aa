"""Other libraries on the speed workloads.

Each module has `ekf(workload)`, which gives a call that filters the whole log and returns the means
and the log-likelihood.
"""
