"""What runs a pass: stores of data, the tracer, compiled kernels, threads and memory."""
