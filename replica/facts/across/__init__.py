"""The parts of the index that reach across keys: links, disputes and conclusions."""
