"""The paper's classical tools: steering, reachable sets and the relay's splitting scheme."""
