"""The Fokker–Planck equation on a grid: stencils, time elements, operator and propagator."""
