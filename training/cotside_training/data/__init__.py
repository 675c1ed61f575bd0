"""What is trained on: the phantom, and a hospital's own recordings and labels."""
