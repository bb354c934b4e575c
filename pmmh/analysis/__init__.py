"""What follows a fit: predictions, evidence, diagnoses, comparisons, figures and the report."""
