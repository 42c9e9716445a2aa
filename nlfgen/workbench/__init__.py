"""Work around a filter: simulation, logs, fitting, comparison and plots."""
