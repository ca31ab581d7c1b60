"""What any streaming layer needs. Nothing here knows of a particular method."""
