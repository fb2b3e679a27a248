"""Large volumes, long partitions and many clients."""
