"""The switching Kalman filter with exact updates: evidence, best paths, smoothing and EM."""
