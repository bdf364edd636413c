"""Rithmic's ticker and history plants: protobuf messages over WebSocket."""
