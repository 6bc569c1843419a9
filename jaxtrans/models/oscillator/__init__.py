"""The switching Kalman filter of Cemgil, Kappen and Barber (2006)."""
