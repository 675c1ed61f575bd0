"""Plain functions on arrays and boxes, which every stage uses."""
