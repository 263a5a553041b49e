"""Operators registered with `torch.library`, and their reference, CPU and CUDA implementations."""
