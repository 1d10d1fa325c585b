"""Bytes and identity: messages, the ROUTER, the DEALER and the gate."""
