"""The frames' time, and the pace at which they are worked on."""
