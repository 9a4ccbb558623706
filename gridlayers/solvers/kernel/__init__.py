"""The batched interior-point solver: one scenario in each lane of the CPU's vector registers."""
