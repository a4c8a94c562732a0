"""Runs the library's main jobs on a device, and holds each result against the CPU's."""
