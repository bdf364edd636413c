"""The Lightspeed Book Engine: order books of five ECNs, as lines of text."""
