"""Who the patient is, and where: frames in, regions out. Begin at locator.py."""
