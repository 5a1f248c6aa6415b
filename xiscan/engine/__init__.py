"""Plan blocks, score them, keep the parts, then adjust and rank."""
