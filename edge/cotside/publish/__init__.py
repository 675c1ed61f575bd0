"""Readings out: messages, the MQTT link, and the spool that bridges an outage."""
