"""The score, timer and signal model of Cemgil, Kappen and Barber (2003)."""
