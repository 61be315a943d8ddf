"""What the methods share: the objective, passes over the data, factors of the Hessian, and two iterations."""
