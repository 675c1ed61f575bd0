"""The ward page: every bed's readings, from MQTT to a browser. It needs the `ward` extra."""
