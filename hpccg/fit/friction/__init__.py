"""The fitter of friction, and the estimators of friction and memory that it starts from."""
