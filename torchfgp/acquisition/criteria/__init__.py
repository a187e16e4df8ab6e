"""What makes a run worth doing: the criteria by which `suggest` ranks candidates."""
