"""Every inference on which a lower bound relies. docs/theory/certificates.md derives each one."""
