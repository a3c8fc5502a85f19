"""What the families that fit mixed models share: random terms, and the way through the kernel."""
