"""The paper's estimator, which linearises each subject's curve."""
