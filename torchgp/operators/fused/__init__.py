"""Loops that form a kernel's entries in registers and use them at once, generated from the kernel's own formula."""
