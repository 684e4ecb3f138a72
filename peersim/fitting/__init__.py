"""Fitting the estimators to data: files, formulas, diagnostics and the result."""
