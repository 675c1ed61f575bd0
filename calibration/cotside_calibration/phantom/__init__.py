"""A seeded simulator of RGB-D cot scenes with known boxes, pulse and breathing."""
