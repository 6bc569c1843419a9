"""What a damaged or noisy recording was, as the posterior of a Gaussian process."""
