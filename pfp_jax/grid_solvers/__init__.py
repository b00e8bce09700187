"""The discrete Fokker–Planck operator, and the methods built on it."""
