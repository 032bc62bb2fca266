"""Reading scenario and claims files, and writing tables."""
