"""The linear step: normal equations, solver, covariance and evidence."""
