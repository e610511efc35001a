"""What every other part leans on: errors, progress, safe files, kernels and devices."""
