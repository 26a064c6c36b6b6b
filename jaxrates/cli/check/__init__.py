"""`jaxrates check`: every engine on the default device, against the CPU, and its throughput."""
