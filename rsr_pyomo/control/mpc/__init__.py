"""Model predictive controllers: nonlinear, linear and offset-free."""
