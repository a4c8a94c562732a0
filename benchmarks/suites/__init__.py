"""The benchmarks themselves, one file for each part of the library."""
