"""What depends on the operating system: processes, the sandbox, memory, files and locks."""
