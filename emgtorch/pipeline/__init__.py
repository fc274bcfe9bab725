"""The stages that take samples to outputs, and the stream that feeds them."""
