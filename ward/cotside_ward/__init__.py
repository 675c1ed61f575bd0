"""The ward page: every bed's readings, from MQTT to a browser. It needs the `ward` extra."""

import cotside  # noqa: F401  It switches off ONNX Runtime's telemetry, before any module here can load the library.
