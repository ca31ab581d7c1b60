"""Where a step runs: on which back end and device, compiled or not, and on which ranks."""
