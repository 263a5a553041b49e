"""The batch experiments of "Valid Selection among Conformal Sets", with two more on images."""
