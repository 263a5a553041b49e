"""Choose among finished sets, vote among them, and compare them with their targets."""
