"""How a picture is lit, and the change between colour and infrared."""
