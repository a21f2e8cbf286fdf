"""Finding attractors: candidates, their verification and classification, and traps."""
