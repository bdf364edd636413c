"""A simulated Rithmic gateway, with a ticker plant and a history plant."""
