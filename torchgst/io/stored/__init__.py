"""The files that torchgst writes and reads back."""
