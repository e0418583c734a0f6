"""The place from which programs have imported `peak_memory`."""

from torchgp.runtime.memory import peak_memory as peak_memory
