"""The adaptive loop, marking and stopping."""
