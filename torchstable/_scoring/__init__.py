"""Turn the outputs of K models into scores, set sizes and sets."""
