"""Where the patient is: detection, tracking and patch sampling."""
