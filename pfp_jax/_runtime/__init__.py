"""Devices, hosts, precision, checkpoints, progress and tracing. It knows nothing of SDEs."""
